#pragma once

#include "client/cli/model_options.h"
#include "hcov/detail/client/filter.h"

// The inputs that `hcov kalman`, `hcov filter` and `hcov fit --series` share.

namespace hcov::cli {

/// Those of ModelOptions, where --times may be those of the steps.
OptionGroup ProcessOptions();
OptionGroup DynamicsOptions();
/// What `hcov filter step` may give of those.
OptionGroup ScheduleOptions();
Option SeriesOption();

/// The observations of some steps, and all else that differs between them.
struct Steps {
  Matrix series;  ///< A row per step, with NaN where missing.
  client::Schedule schedule = {};
  Vector dates = {};  ///< Those that the series' file gives, which only label the results.
  Calendar calendar = Calendar::kGregorian;  ///< Of those, or of the schedule's times.
};

/// A filter that ends with its series.
struct FilterProblem {
  Prior prior;
  client::FilterSetup setup = {};
  Steps steps = {};
};

/// A number or a date.
client::Moment ReadMoment(const Arguments& arguments, const std::string& option,
                          Calendar calendar = Calendar::kGregorian);

/// Q. Beside --time-kernel or --time-covariance, --times are its own.
Prior ReadProcess(Inputs& inputs, const Connection& service);
FilterProblem ReadFilterProblem(Inputs& inputs, const Connection& service);

/// Reads all of a long-lived filter's setup but H and R.
void ReadDynamics(Inputs& inputs, const Prior& prior, client::FilterSetup& setup);

/// The table of --series, in the order of its file's times if it has any.
Steps ReadSeries(Inputs& inputs, const Count& observations);
/// Adds --times, --forcing and --transition.
void ReadSchedule(Inputs& inputs, const Prior& prior, Steps& steps);

/// R for these steps. It may be missing for an observation that is missing in all of them.
client::Noise ReadSeriesNoise(Inputs& inputs, const Count& observations, const Matrix& series);

}  // namespace hcov::cli
