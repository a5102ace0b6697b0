#include "client/cli/filter_options.h"

#include <fmt/format.h>

#include <limits>

#include "client/cli/noise_options.h"
#include "client/cli/survey_options.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

std::variant<client::Array, client::SparseArray> ReadTransition(Inputs& inputs, Index unknowns) {
  Table table = inputs.Read("--transition");
  if (table.rows() != unknowns || table.cols() != unknowns) {
    inputs.RefuseShape(
        "--transition", table.rows(), table.cols(),
        fmt::format("it must have a row and a column for each of the {} unknowns", unknowns));
  }
  if (table.is_sparse) return client::SparseArray(table.sparse);
  return client::Array(std::move(table.dense));
}

}  // namespace

OptionGroup DynamicsOptions() {
  return {
      "Dynamics (Q is the covariance of the change in each step)",
      {
          {"--prior-mean", "V|T", "The mean at step 0 (default 0)"},
          {"--initial-scale", "A", "The covariance at step 0 is A times Q (default 0)"},
          {"--transition", "M", "F, a row and a column per unknown (default: the identity)"},
          {"--algorithm", "NAME", "auto (default), random-walk, reduced-basis or cross-covariance"},
      }};
}

Option SeriesOption() {
  return {"--series", "T", "A row of observations per step; NaN or an empty cell is a missing one"};
}

Option FilterVarianceOption() { return {"--variance", "", "Also the variance of each unknown"}; }

void ReadDynamics(Inputs& inputs, const Prior& prior, client::FilterSetup& setup) {
  const Count& unknowns = prior.unknowns;
  const Arguments& arguments = inputs.arguments();
  setup.prior_mean = ReadPriorMean(inputs, prior);
  setup.initial_scale = arguments.Number("--initial-scale").value_or(0);
  Require(setup.initial_scale >= 0, "--initial-scale: {}; it must not be negative",
          setup.initial_scale);
  if (arguments.Has("--transition")) setup.transition = ReadTransition(inputs, unknowns.size);
  setup.algorithm = arguments.Text("--algorithm", "auto");
}

Matrix ReadSeries(Inputs& inputs, const Count& observations) {
  Table table = inputs.Read("--series", {.allow_missing = true});
  Matrix series = ToDense(inputs.arguments().Text("--series"), std::move(table));
  // A 1-D array reads as a column.
  if (series.cols() == 1 && series.rows() == observations.size) series.resize(1, observations.size);
  if (series.cols() != observations.size) {
    inputs.RefuseShape("--series", series.rows(), series.cols(),
                       fmt::format("it must have a row per step and a column for each of the {} {}",
                                   observations.size, observations.noun));
  }
  return series;
}

client::Noise ReadSeriesNoise(Inputs& inputs, const Count& observations, const Matrix& series) {
  Vector seen = Vector::Zero(series.cols());
  for (Index column = 0; column < series.cols(); ++column) {
    if (series.col(column).array().isNaN().all()) {
      seen[column] = std::numeric_limits<double>::quiet_NaN();
    }
  }
  return ReadNoise(inputs, observations, {.observations = &seen});
}

std::string Describe(const client::FilterSummary& filter) {
  return fmt::format("step {}, {} unknowns, {} of rank {}", filter.step, filter.unknowns,
                     filter.algorithm, filter.rank);
}

void FinishFilter(const client::FilterResult& result, Index ahead, const Inputs& inputs,
                  Outputs& outputs) {
  const client::FilterSummary& filter = result.filter;
  std::string when = fmt::format("at step {}", filter.step);
  outputs.Summarize("filter", Describe(filter));
  if (!filter.name.empty()) outputs.Record("filter", filter.name);
  outputs.Record("step", filter.step);
  if (ahead > 0) {
    when = fmt::format("{} ahead of step {}", ahead, filter.step);
    outputs.Summarize("forecast", when);
    outputs.Record("ahead", ahead);
  }
  outputs.Record("algorithm", filter.algorithm);
  outputs.Record("rank", filter.rank);
  outputs.Record("truncation", filter.truncation);
  if (filter.truncation > 0) {
    outputs.Summarize("truncation", fmt::format("{:.2g} of the variance of Q", filter.truncation));
  }

  outputs.ShowField("mean", {"mean", "Mean " + when, result.mean});
  if (result.variance.size() > 0) {
    outputs.ShowField("variance", {"variance", "Variance " + when, result.variance},
                      plot::Palette::kMagma);
  } else {
    outputs.WarnIfStale("variance");
  }
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace hcov::cli
