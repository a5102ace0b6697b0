#include "client/cli/filter_options.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "client/cli/noise_options.h"
#include "client/cli/survey_options.h"
#include "client/formats/date.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kTimesHelp = "The time or date of each step; a step's change has dt times Q";
constexpr const char* kForcingHelp = "A known change in each step: per unknown, or a row per step";

bool HasStepTimes(const Arguments& arguments) {
  return arguments.Has("--times") && !arguments.Has("--time-kernel") &&
         !arguments.Has("--time-covariance");
}

std::variant<client::Array, client::SparseArray> ReadSquare(Inputs& inputs,
                                                            const std::string& option,
                                                            const std::string& source,
                                                            Index unknowns) {
  Table table = inputs.ReadSource(option, source);
  Require(table.rows() == unknowns && table.cols() == unknowns,
          "{}: {} has {} row{} and {} column{}; it must have a row and a column for each of the {} "
          "unknowns",
          option, source, table.rows(), table.rows() == 1 ? "" : "s", table.cols(),
          table.cols() == 1 ? "" : "s", unknowns);
  if (table.is_sparse) return client::SparseArray(table.sparse);
  return client::Array(std::move(table.dense));
}

std::optional<client::Model> ReadInitialCovariance(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  const std::string option = arguments.AtMostOneOf({"--initial-kernel", "--initial-covariance"});
  if (option.empty()) return std::nullopt;
  client::Model model;
  if (option == "--initial-covariance") {
    const auto matrix = ReadSquare(inputs, option, arguments.Text(option), prior.unknowns.size);
    if (const auto* dense = std::get_if<client::Array>(&matrix)) {
      model.covariance = *dense;
    } else {
      model.sparse_covariance = std::get<client::SparseArray>(matrix);
    }
    return model;
  }
  const Geometry& geometry = prior.geometry;
  Require((geometry.grid || geometry.points) && prior.times == 0,
          "--initial-kernel needs the unknowns' --grid or --points; give --initial-covariance");
  model = {.points = geometry.points,
           .lonlat = geometry.lonlat,
           .kernel = arguments.Text(option),
           .method = prior.model.method};
  if (!geometry.grid) return model;
  for (const GridAxis& axis : geometry.grid->axes())
    model.grid.push_back({axis.lower, axis.upper, axis.cells});
  return model;
}

// A value per unknown, or a row of those for each of so many steps.
Matrix ReadForcing(Inputs& inputs, const Prior& prior, Index steps) {
  const Count& unknowns = prior.unknowns;
  if (inputs.arguments().IsNumber("--forcing")) {
    return Vector::Constant(unknowns.size, inputs.arguments().Number("--forcing").value_or(0));
  }
  const Table table = inputs.Read("--forcing", {.allow_missing = true, .allow_raster = true});
  const bool varies = table.raster ? table.raster->time.size > 1
                                   : table.rows() * table.cols() == steps * unknowns.size;
  if (steps <= 1 || !varies) return inputs.Column("--forcing", unknowns);
  const Count all = {steps * unknowns.size,
                     fmt::format("unknowns at {} steps", steps),
                     steps,
                     "step",
                     unknowns.cells,
                     steps};
  return inputs.Column("--forcing", all).reshaped(unknowns.size, steps).transpose();
}

// All that a whole series and a long-lived filter take alike.
void ReadStartOfFilter(Inputs& inputs, const Prior& prior, client::FilterSetup& setup,
                       Calendar calendar = Calendar::kGregorian) {
  const Arguments& arguments = inputs.arguments();
  setup.prior_mean = ReadPriorMean(inputs, prior);
  setup.initial_scale = arguments.Number("--initial-scale").value_or(0);
  Require(setup.initial_scale >= 0, "--initial-scale: {}; it must not be negative",
          setup.initial_scale);
  setup.initial_covariance = ReadInitialCovariance(inputs, prior);
  if (arguments.Has("--start")) setup.start = ReadMoment(arguments, "--start", calendar);
  setup.algorithm = arguments.Text("--algorithm", "auto");
}

void SortByDate(Inputs& inputs, Steps& steps) {
  Vector& dates = steps.dates;
  Require(dates.allFinite(),
          "--series: a step has no time in its file; fill it in, or drop the step");
  Indices order = AllIndices(dates.size());
  std::ranges::stable_sort(order, {}, [&](Index row) { return dates[row]; });
  if (std::ranges::is_sorted(order)) return;
  for (const char* option : {"--times", "--forcing", "--transition"}) {
    const Arguments& arguments = inputs.arguments();
    const bool goes_by_row = option == std::string_view("--transition")
                                 ? arguments.Texts(option).size() > 1
                                 : arguments.Has(option) && !arguments.IsNumber(option);
    Require(!goes_by_row, "--series: its times do not ascend; sort it by time, to match {}",
            option);
  }
  inputs.Warn("--series: its times do not ascend, so its rows were sorted by time");
  steps.series = steps.series(order, Eigen::all).eval();
  dates = dates(order).eval();
}

bool AreUneven(const Vector& dates) {
  if (dates.size() < 3) return false;
  const Vector gaps = dates.tail(dates.size() - 1) - dates.head(dates.size() - 1);
  // Months differ by a tenth.
  return gaps.maxCoeff() > 1.2 * gaps.minCoeff();
}

}  // namespace

OptionGroup ProcessOptions() {
  OptionGroup group = ModelOptions();
  for (Option& option : group.options) {
    if (option.name == "--times") option.help = kTimesHelp;
  }
  return group;
}

OptionGroup DynamicsOptions() {
  return {
      "Dynamics (Q is the covariance of the change in a unit of time)",
      {
          {"--prior-mean", "V|T", "The mean at step 0 (default 0)"},
          {"--initial-scale", "A", "The covariance at step 0 is A times Q (default 0)"},
          {"--initial-kernel", "EXPR", "A covariance on the same points, added to that"},
          {"--initial-covariance", "M", "The same as an explicit matrix"},
          {"--start", "TIME", "Of step 0 (default 0, or one interval before the first date)"},
          {"--forcing", "V|T", kForcingHelp},
          {"--transition", "M", "F (default: the identity); give it once, or once for each step",
           false, true},
          {"--algorithm", "NAME", "auto (default), random-walk, reduced-basis or cross-covariance"},
      }};
}

OptionGroup ScheduleOptions() {
  return {"Dynamics of these steps",
          {{"--times", "T", kTimesHelp},
           {"--forcing", "V|T", kForcingHelp},
           {"--transition", "M", "F; give it once, or once for each step", false, true}}};
}

Option SeriesOption() {
  return {"--series", "T", "A row of observations per step; NaN or an empty cell is a missing one"};
}

client::Moment ReadMoment(const Arguments& arguments, const std::string& option,
                          Calendar calendar) {
  if (arguments.IsNumber(option)) return {arguments.Number(option).value_or(0)};
  const std::optional<Date> date = ParseDate(arguments.Text(option), calendar);
  Require(date.has_value(), "{}: {}; it must be a number, or a date such as 2020-01-31", option,
          Quoted(arguments.Text(option)));
  return {date.value_or(Date()).days, true};
}

Prior ReadProcess(Inputs& inputs, const Connection& service) {
  if (!HasStepTimes(inputs.arguments())) return ReadPrior(inputs, service);
  const Arguments rest = inputs.arguments().Without("--times");
  Inputs without = inputs.Within(rest);
  return ReadPrior(without, service);
}

FilterProblem ReadFilterProblem(Inputs& inputs, const Connection& service) {
  FilterProblem problem = {ReadProcess(inputs, service)};
  auto& [prior, setup, steps] = problem;
  const Count observations = ReadMeasurement(inputs, prior, setup.measurement);
  steps = ReadSeries(inputs, observations);
  setup.noise = ReadSeriesNoise(inputs, observations, steps.series);
  ReadSchedule(inputs, prior, steps);
  ReadStartOfFilter(inputs, prior, setup, steps.calendar);
  if (auto& transitions = steps.schedule.transitions; transitions.size() == 1) {
    setup.transition = std::exchange(transitions, {}).front();
  }
  return problem;
}

void ReadDynamics(Inputs& inputs, const Prior& prior, client::FilterSetup& setup) {
  const Arguments& arguments = inputs.arguments();
  Require(!HasStepTimes(arguments), "--times: give them with the steps, and here only --start");
  Require(
      arguments.Texts("--transition").size() <= 1,
      "--transition: given more than once; give a typical one here, and the others with the steps");
  ReadStartOfFilter(inputs, prior, setup);
  if (arguments.Has("--forcing")) setup.forcing = client::Array(ReadForcing(inputs, prior, 1));
  if (arguments.Has("--transition")) {
    setup.transition =
        ReadSquare(inputs, "--transition", arguments.Text("--transition"), prior.unknowns.size);
  }
}

Steps ReadSeries(Inputs& inputs, const Count& observations) {
  Table table = inputs.Read("--series", {.allow_missing = true});
  const Vector dates = table.raster ? table.raster->time.centres : Vector();
  const Calendar calendar = table.raster ? table.raster->time.calendar : Calendar::kGregorian;
  Steps steps = {ToDense(inputs.arguments().Text("--series"), std::move(table))};
  Matrix& series = steps.series;
  // A 1-D array reads as a column.
  if (series.cols() == 1 && series.rows() == observations.size) series.resize(1, observations.size);
  if (series.cols() != observations.size) {
    inputs.RefuseShape("--series", series.rows(), series.cols(),
                       fmt::format("it must have a row per step and a column for each of the {} {}",
                                   observations.size, observations.noun));
  }
  if (dates.size() != series.rows()) return steps;
  steps.dates = dates;
  steps.calendar = calendar;
  SortByDate(inputs, steps);
  return steps;
}

void ReadSchedule(Inputs& inputs, const Prior& prior, Steps& steps) {
  const Arguments& arguments = inputs.arguments();
  client::Schedule& schedule = steps.schedule;
  const Index count = steps.series.rows();
  if (HasStepTimes(arguments)) {
    const TimeAxis axis = ReadTimes(inputs);
    const Vector& times = axis.values;
    if (times.size() != count) {
      inputs.RefuseShape("--times", times.size(), 1,
                         fmt::format("it must have a row for each of the {} steps", count));
    }
    schedule = {times, axis.dated};
    steps.calendar = axis.calendar;
    steps.dates = Vector();
  } else if (AreUneven(steps.dates)) {
    inputs.Warn(
        "--series: its times are uneven, but each step was taken to last 1; give them as --times");
  }
  if (arguments.Has("--forcing")) schedule.forcing = ReadForcing(inputs, prior, count);
  for (const std::string& source : arguments.Texts("--transition")) {
    schedule.transitions.push_back(ReadSquare(inputs, "--transition", source, prior.unknowns.size));
  }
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

}  // namespace hcov::cli
