#include "client/cli/aggregates.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "client/cli/survey_options.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/geometry/cell_areas.h"

namespace hcov::cli {
namespace {

constexpr const char* kSkipCovariance = "--no-aggregate-covariance";

Vector OneTo(Index count) {
  Vector numbers(count);
  for (Index i = 0; i < count; ++i) numbers[i] = static_cast<double>(i + 1);
  return numbers;
}

/// Replaces each label by its rank from 0, and returns the labels in use, ascending.
Vector Renumber(const std::string& option, Vector& labels) {
  std::vector<double> used;
  for (Index i = 0; i < labels.size(); ++i) {
    if (std::isnan(labels[i])) continue;
    Require(labels[i] == std::floor(labels[i]),
            "{}: {} is not a label; each must be a whole number, or empty or NaN for none", option,
            labels[i]);
    used.push_back(labels[i]);
  }
  Require(!used.empty(), "{}: every label is missing", option);
  std::ranges::sort(used);
  used.erase(std::unique(used.begin(), used.end()), used.end());
  for (double& label : labels) {
    if (std::isnan(label)) continue;
    label = static_cast<double>(std::ranges::lower_bound(used, label) - used.begin());
  }
  return Eigen::Map<const Vector>(used.data(), std::ssize(used));
}

void ReadRegions(Inputs& inputs, const Prior& prior, client::Groups& groups,
                 AggregateRequest& request) {
  const Arguments& arguments = inputs.arguments();
  // The server refuses a missing area unless its point is in no region.
  if (arguments.Has("--areas")) groups.areas = ReadPerPoint(inputs, "--areas", prior, true);
  request.per_point = !arguments.Has("--regions");
  if (request.per_point) {
    request.regions = OneTo(prior.points);
    request.description =
        fmt::format("{} points{}", prior.points, groups.areas ? " by --areas" : "");
    return;
  }
  const bool is_all = arguments.Text("--regions") == "all" && !inputs.Exists("all");
  Vector labels = is_all ? Vector::Ones(prior.points)
                         : ReadPerPoint(inputs, "--regions", prior, /*allow_missing=*/true,
                                        &request.region_names);
  request.regions = Renumber("--regions", labels);
  groups.regions = labels;
  std::string weights = "by --areas";
  if (!groups.areas) {
    if (prior.areas.size() > 0) groups.areas = prior.areas;
    const bool has_cells = groups.areas || (prior.geometry.grid && !prior.model.covariance);
    weights = !has_cells              ? "with a weight of 1 a point"
              : prior.geometry.lonlat ? "by cell area in km2"
                                      : "by cell size";
  }
  request.description = fmt::format("totals over {} regions {}", request.regions.size(), weights);
}

void ScaleAreas(double factor, const Prior& prior, client::Groups& groups) {
  const Geometry& geometry = prior.geometry;
  if (!groups.areas && groups.regions && geometry.grid && !prior.model.covariance) {
    groups.areas = CellAreas(
        *geometry.grid, geometry.lonlat ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian);
  }
  groups.areas = groups.areas ? Matrix(factor * groups.areas.values())
                              : Matrix::Constant(prior.points, 1, factor);
}

void ReadWindows(Inputs& inputs, const Prior& prior, client::Groups& groups,
                 AggregateRequest& request) {
  const Arguments& arguments = inputs.arguments();
  for (const char* option : {"--windows", "--durations"}) {
    Require(prior.times > 0 || !arguments.Has(option), "{} needs a prior with times", option);
  }
  if (prior.times == 0) return;
  if (!prior.variables.empty()) {
    Require(!arguments.Has("--windows") && !arguments.Has("--durations"),
            "--windows and --durations need a prior with times; each variable is a window");
    request.windows = OneTo(prior.times).array() - 1;
    request.window_names = prior.variables;
    request.description += ", for each variable";
    return;
  }
  const Count times = {prior.times, "times"};
  if (arguments.Has("--durations")) groups.durations = inputs.Column("--durations", times, true);
  if (arguments.Has("--windows")) {
    Vector labels(prior.times);
    if (arguments.IsNumber("--windows")) {
      const Index length = arguments.Integer("--windows", 1).value_or(1);
      for (Index i = 0; i < prior.times; ++i) {
        const Index window = i / length + 1;
        labels[i] = static_cast<double>(window);
      }
    } else {
      labels = inputs.Column("--windows", times, /*allow_missing=*/true, &request.window_names);
    }
    request.windows = Renumber("--windows", labels);
    groups.windows = labels;
  }
  const Index count = request.windows.size();
  request.description += fmt::format(", averaged over {} window{}", count, count == 1 ? "" : "s");
}

/// `first` is where the request's own begin among the results.
Matrix TableOf(const AggregateRequest& request, const client::AggregateResult& result,
               Index first = 0) {
  constexpr double kNone = std::numeric_limits<double>::quiet_NaN();
  Matrix table(request.windows.size() * request.regions.size(), 6);
  const Index regions = request.regions.size();
  for (Index i = 0; i < table.rows(); ++i) {
    const double before =
        result.prior_variance.size() > 0 ? std::sqrt(result.prior_variance[first + i]) : kNone;
    const double after = std::sqrt(result.variance[first + i]);
    table.row(i) << request.windows[i / regions], request.regions[i % regions],
        result.mean[first + i], before, after, before > 0 ? 1 - after / before : kNone;
  }
  return table;
}

AggregateRequest ReadOwn(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  bool has_groups = false;
  for (const char* option : {"--regions", "--areas", "--area-factor", "--windows", "--durations"}) {
    has_groups = arguments.AtMostOneOf({"--aggregate", option}) == option || has_groups;
  }
  AggregateRequest request;
  client::Aggregates aggregates = {.covariance = !arguments.Has(kSkipCovariance)};
  if (has_groups) {
    client::Groups& groups = aggregates.form.emplace<client::Groups>();
    ReadRegions(inputs, prior, groups, request);
    if (const std::optional<double> factor = arguments.Number("--area-factor"))
      ScaleAreas(*factor, prior, groups);
    ReadWindows(inputs, prior, groups, request);
  } else if (arguments.Has("--aggregate")) {
    const auto keep = [&](const auto& matrix) {
      request.regions = OneTo(matrix.values().rows());
      aggregates.form.emplace<std::decay_t<decltype(matrix)>>(matrix);
    };
    std::visit(keep, ReadMatrix(inputs, "--aggregate", prior.unknowns));
    request.description = fmt::format("{} from --aggregate", request.regions.size());
  } else {
    Require(aggregates.covariance, "{} needs --aggregate, --regions or --windows", kSkipCovariance);
    return request;
  }
  request.aggregates = std::move(aggregates);
  return request;
}

/// The labels of different parts share a column, so all are written as text.
void WriteByPart(Outputs& outputs, const AggregateRequest& request,
                 const client::AggregateResult& result) {
  Matrix table(result.mean.size(), 7);
  ColumnLabels names;
  const auto label = [&](Index row, Index column, const Names& known) {
    const double value = table(row, column);
    table(row, column) = static_cast<double>(names[column].size());
    names[column].push_back(known.empty() ? fmt::format("{}", value)
                                          : known[static_cast<Index>(value)]);
  };
  Index first = 0;
  for (const AggregateRequest& part : request.parts) {
    const Matrix own = TableOf(part, result, first);
    table.block(first, 1, own.rows(), own.cols()) = own;
    table.col(0).segment(first, own.rows()).setConstant(static_cast<double>(names[0].size()));
    names[0].push_back(part.part);
    for (Index row = first; row < first + own.rows(); ++row) {
      label(row, 1, part.window_names);
      label(row, 2, part.region_names);
    }
    outputs.Summarize(first == 0 ? "aggregates" : "",
                      own.rows() == 1
                          ? fmt::format("{}: {:.6g} +/- {:.6g}", part.part, own(0, 2), own(0, 4))
                          : fmt::format("{}: {}", part.part, part.description));
    first += own.rows();
  }
  outputs.WriteTable(
      "aggregates", table,
      {"part", "window", "region", "mean", "prior_sd", "posterior_sd", "uncertainty_reduction"},
      names);
}

}  // namespace

OptionGroup AggregateOptions() {
  return {"Aggregates (totals and means, with their uncertainty)",
          {{"--aggregate", "M", "A row of weights per aggregate, and a column per unknown"},
           {"--regions", "T", "A name or whole number per point, or 'all': totals over each"},
           {"--areas", "T", "A weight per point (default with --regions on a grid: cell area)"},
           {"--area-factor", "V", "A factor on those weights, for other units"},
           {"--windows", "T|N", "Means over time: a label per time, or N times to a window"},
           {"--durations", "T", "A weight per time within its window (default: equal)"},
           {kSkipCovariance, "", "Leave out their covariance matrix, if they are very many"}}};
}

AggregateRequest ReadAggregates(Inputs& inputs, const Prior& prior) {
  AggregateRequest request;
  std::vector<client::PartAggregates> forms;
  const auto add = [&](Inputs& own, const Prior& part) {
    AggregateRequest& read = request.parts.emplace_back(ReadOwn(own, part));
    read.part = part.model.part;
    client::PartAggregates& form = forms.emplace_back(client::PartAggregates{read.part});
    std::visit(
        [&]<typename Form>(const Form& given) {
          if constexpr (!std::is_same_v<Form, decltype(forms)>) form.form.emplace<Form>(given);
        },
        read.aggregates.value_or(client::Aggregates()).form);
  };
  ForPartsWith({"--aggregate", "--regions", "--areas", "--area-factor", "--windows", "--durations"},
               inputs, prior, add);
  if (forms.empty()) return ReadOwn(inputs, prior);
  request.aggregates = {.form = std::move(forms),
                        .covariance = !inputs.arguments().Has(kSkipCovariance)};
  return request;
}

void WriteAggregates(Outputs& outputs, const AggregateRequest& request,
                     const client::AggregateResult& result, const Prior& prior) {
  const Geometry& geometry = prior.geometry;
  if (result.averaging_kernel.size() == 0) outputs.WarnIfStale("averaging_kernel");
  if (result.covariance.size() == 0) outputs.WarnIfStale("aggregate_covariance");
  if (!request.aggregates) {
    outputs.WarnIfStale("aggregate_mean");
    outputs.WarnIfStale("aggregates.csv");
    return;
  }
  if (request.per_point) {
    outputs.WriteByWindow({"aggregate_mean", "Mean over time", result.mean}, request.windows);
  } else {
    outputs.Write("aggregate_mean", result.mean);
  }
  if (result.covariance.size() > 0) outputs.Write("aggregate_covariance", result.covariance);
  if (result.averaging_kernel.size() > 0)
    outputs.Write("averaging_kernel", result.averaging_kernel);
  if (!request.parts.empty()) return WriteByPart(outputs, request, result);
  const Matrix table = TableOf(request, result);
  ColumnLabels names;
  if (!request.window_names.empty()) names[0] = request.window_names;
  if (!request.region_names.empty()) names[1] = request.region_names;
  outputs.WriteTable(
      "aggregates", table,
      {"window", "region", "mean", "prior_sd", "posterior_sd", "uncertainty_reduction"}, names);
  outputs.Summarize("aggregates", request.description);
  if (!request.per_point) return;
  const auto first = table.topRows(request.regions.size());
  const char* which = request.windows.size() > 1 ? ", first window" : "";
  outputs.Plot("aggregate_mean", first.col(2), geometry, fmt::format("Mean over time{}", which));
  outputs.Plot("aggregate_sd", first.col(4), geometry,
               fmt::format("Standard deviation of the mean over time{}", which),
               plot::Palette::kMagma);
}

}  // namespace hcov::cli
