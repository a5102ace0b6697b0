#include "client/cli/sites.h"

#include <algorithm>

#include "client/cli/geology_options.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

void CheckCoordinates(const Inputs& inputs, const std::string& option, const Matrix& places,
                      const Geometry& targets) {
  if (!targets.grid && !targets.points) return;  // The server checks a published model.
  const Index axes = targets.grid ? targets.grid->dimension() : targets.points.values().cols();
  if (places.cols() == axes) return;
  inputs.RefuseShape(option, places.rows(), places.cols(),
                     fmt::format("it must have a column for each of the targets' {} "
                                 "coordinates: choose them with FILE:COLUMNS",
                                 axes));
}

// The time or the variable of each row; empty if the prior has neither.
Vector ReadLevels(Inputs& inputs, const Prior& prior, Index sites) {
  const bool has_times = prior.times > 0 && prior.variables.empty();
  const bool is_given = inputs.arguments().Has("--site-times");
  Require(is_given || !has_times,
          "--site-times is required: the prior has times, so each site needs one");
  Require(!is_given || has_times, "--site-times was given, but the prior has no --times");
  if (!has_times) {
    const Index count = std::ssize(prior.variables);
    return Eigen::RowVectorXd::LinSpaced(count, 0, static_cast<double>(count - 1))
        .replicate(sites, 1)
        .reshaped();
  }
  const TimeAxis axis = ReadTimes(inputs, "--site-times");
  const Vector& times = axis.values;
  Require(times.size() == sites,
          "--site-times: {} times; there must be one for each of the {} sites", times.size(),
          sites);
  Require(prior.time_values.size() == 0 || axis.dated == prior.geometry.dated,
          "--site-times and --times: only one has dates; give both as dates, or both as numbers");
  RequireSameCalendar("--site-times and --times", axis.calendar,
                      prior.time_values.size() > 0 ? prior.geometry.calendar : axis.calendar);
  return times;
}

}  // namespace

SiteRows ReadSiteRows(Inputs& inputs, const std::string& option, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  const Matrix places = inputs.Dense(option);
  CheckCoordinates(inputs, option, places, prior.geometry);
  const Count sites = {places.rows(), "sites"};
  const Index variables = std::ssize(prior.variables);
  const Index copies = std::max<Index>(variables, 1);
  SiteRows rows = {places.replicate(copies, 1), {}, sites};
  if (variables > 0)
    rows.count = {.size = copies * sites.size,
                  .noun = "sites and variables",
                  .times = variables,
                  .variables = variables};

  const Vector levels = ReadLevels(inputs, prior, sites.size);
  Matrix points = rows.places;
  if (levels.size() > 0) {
    points.conservativeResize(Eigen::NoChange, places.cols() + 1);
    points.rightCols(1) = levels;
  }
  const auto per_site = [&](const char* name) {
    return arguments.Has(name) ? client::Array(inputs.Rows(name, sites).replicate(copies, 1))
                               : client::Array();
  };
  const auto per_row = [&](const char* name) {
    Count count = rows.count;
    count.repeats = true;
    return arguments.Has(name) ? client::Array(inputs.Rows(name, count)) : client::Array();
  };
  rows.values = {
      points, per_row("--site-scale"),    per_site("--site-drift"), per_row("--site-prior-mean"),
      {},     per_site("--site-lengths"), per_site("--site-angles")};
  if (arguments.Has("--site-zones"))
    rows.values.zones = ReadSiteZones(inputs, prior, sites).replicate(copies, 1);
  if (const auto each = ReadPerVariable(arguments, "--prior-mean", variables);
      each && !rows.values.prior_mean) {
    rows.values.prior_mean = each->transpose().replicate(sites.size, 1).reshaped();
  }
  return rows;
}

}  // namespace hcov::cli
