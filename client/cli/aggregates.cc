#include "client/cli/aggregates.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <limits>

#include "client/cli/survey_options.h"
#include "core/base/error.h"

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
  Vector labels =
      ReadPerPoint(inputs, "--regions", prior, /*allow_missing=*/true, &request.region_names);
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

void ReadWindows(Inputs& inputs, const Prior& prior, client::Groups& groups,
                 AggregateRequest& request) {
  const Arguments& arguments = inputs.arguments();
  for (const char* option : {"--windows", "--durations"}) {
    Require(prior.times > 0 || !arguments.Has(option), "{} needs a prior with times", option);
  }
  if (prior.times == 0) return;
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

Matrix TableOf(const AggregateRequest& request, const client::AggregateResult& result) {
  constexpr double kNone = std::numeric_limits<double>::quiet_NaN();
  Matrix table(result.mean.size(), 6);
  const Index regions = request.regions.size();
  for (Index i = 0; i < table.rows(); ++i) {
    const double before =
        result.prior_variance.size() > 0 ? std::sqrt(result.prior_variance[i]) : kNone;
    const double after = std::sqrt(result.variance[i]);
    table.row(i) << request.windows[i / regions], request.regions[i % regions], result.mean[i],
        before, after, before > 0 ? 1 - after / before : kNone;
  }
  return table;
}

}  // namespace

OptionGroup AggregateOptions() {
  return {"Aggregates (totals and means, with their uncertainty)",
          {{"--aggregate", "M", "A row of weights per aggregate, and a column per unknown"},
           {"--regions", "T", "A name or whole number per point: totals over those with the same"},
           {"--areas", "T", "A weight per point (default with --regions on a grid: cell area)"},
           {"--windows", "T|N", "Means over time: a label per time, or N times to a window"},
           {"--durations", "T", "A weight per time within its window (default: equal)"},
           {kSkipCovariance, "", "Leave out their covariance matrix, if they are very many"}}};
}

AggregateRequest ReadAggregates(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  bool has_groups = false;
  for (const char* option : {"--regions", "--areas", "--windows", "--durations"}) {
    has_groups = arguments.AtMostOneOf({"--aggregate", option}) == option || has_groups;
  }
  AggregateRequest request;
  client::Aggregates aggregates = {.covariance = !arguments.Has(kSkipCovariance)};
  if (has_groups) {
    client::Groups& groups = aggregates.form.emplace<client::Groups>();
    ReadRegions(inputs, prior, groups, request);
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

void WriteAggregates(Outputs& outputs, const AggregateRequest& request,
                     const client::AggregateResult& result, const Geometry& geometry) {
  if (result.covariance.size() == 0) outputs.WarnIfStale("aggregate_covariance");
  if (!request.aggregates) {
    outputs.WarnIfStale("aggregate_mean");
    return;
  }
  const Matrix table = TableOf(request, result);
  if (request.per_point) {
    outputs.WriteByWindow({"aggregate_mean", "Mean over time", result.mean}, request.windows);
  } else {
    outputs.Write("aggregate_mean", result.mean);
  }
  if (result.covariance.size() > 0) outputs.Write("aggregate_covariance", result.covariance);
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
