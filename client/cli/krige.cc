#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "client/cli/aggregates.h"
#include "client/cli/connection.h"
#include "client/cli/explain.h"
#include "client/cli/invert.h"
#include "client/cli/noise_options.h"
#include "client/cli/progress.h"
#include "client/cli/survey_options.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov krige --sites wells.csv:x,y --obs wells.csv:head --grid 0:5000:500,0:2500:250 \
    --kernel 'exponential(length=1000,variance=500)' --noise 4 --variance --plot --out out
  hcov krige --sites gauges.csv:lon,lat --obs gauges.csv:rain --points dem.csv:lon,lat --lonlat \
    --kernel 'matern(nu=1.5,length=80)' --drift dem.csv:one,z --site-drift gauges.csv:one,z \
    --out out)";

OptionGroup SiteOptions() {
  OptionGroup group = {"Sites", {{"--sites", "T", "A row of coordinates per site", true}}};
  for (const OptionGroup& shared : {NoiseOptions(), ObservationOptions()}) {
    group.options.insert(group.options.end(), shared.options.begin(), shared.options.end());
  }
  for (const Option& option : SiteTableOptions()) group.options.push_back(option);
  return group;
}

OptionGroup TargetOptions() {
  OptionGroup group = ModelOptions();
  group.title = "Targets (the unknowns) and their covariance";
  std::ranges::find(group.options, "--covariance", &Option::name)->help =
      "Not for kriging, which needs a kernel";
  return group;
}

Matrix ReadCoordinates(Inputs& inputs, const Geometry& targets) {
  Matrix points = inputs.Dense("--sites");
  if (!targets.grid && !targets.points) return points;  // The server checks a published model.
  const Index axes = targets.grid ? targets.grid->dimension() : targets.points.values().cols();
  if (points.cols() != axes) {
    inputs.RefuseShape("--sites", points.rows(), points.cols(),
                       fmt::format("it must have a column for each of the targets' {} "
                                   "coordinates: choose them with FILE:COLUMNS",
                                   axes));
  }
  return points;
}

/// Whether --site-NAME is given, as it must be if and only if --NAME is a table.
bool HasSiteTable(const Arguments& arguments, const std::string& name, bool targets_have_table) {
  const bool given = arguments.Has("--site-" + name);
  Require(given || !targets_have_table,
          "--site-{0} is required: --{0} is a table for the targets, and the sites need theirs",
          name);
  Require(!given || targets_have_table,
          "--site-{0} was given, but --{0} is not a table; give both as tables, or neither", name);
  return given;
}

void ReadSiteTables(Inputs& inputs, const Count& count, const client::Model& model,
                    const client::PriorMean& prior_mean, client::Sites& sites) {
  const Arguments& arguments = inputs.arguments();
  const auto* drift = std::get_if<client::Array>(&sites.drift);
  if (HasSiteTable(arguments, "drift", drift != nullptr) && drift != nullptr) {
    sites.site_drift = inputs.Rows("--site-drift", count);
    const Index terms = sites.site_drift.values().cols();
    if (terms != drift->values().cols()) {
      inputs.RefuseShape("--site-drift", count.size, terms,
                         fmt::format("it must have as many columns as --drift, which has {}",
                                     drift->values().cols()));
    }
  }
  // Only the server knows which terms of a published model or a sum have a scale.
  if (model.name.empty() && model.parts.empty()
          ? HasSiteTable(arguments, "scale", arguments.Has("--scale"))
          : arguments.Has("--site-scale")) {
    sites.site_scale = model.parts.empty() ? Matrix(inputs.Column("--site-scale", count))
                                           : inputs.Rows("--site-scale", count);
  }
  if (HasSiteTable(arguments, "prior-mean", std::holds_alternative<client::Array>(prior_mean))) {
    sites.site_prior_mean = inputs.Column("--site-prior-mean", count);
  }
}

Matrix ObservedSites(const Matrix& points, const Vector& values) {
  Matrix observed(values.array().isFinite().count(), points.cols());
  Index row = 0;
  for (Index i = 0; i < values.size(); ++i) {
    if (std::isfinite(values[i])) observed.row(row++) = points.row(i);
  }
  return observed;
}

void Run(const Arguments& arguments) {
  Require(!arguments.Has("--covariance"),
          "--covariance: a matrix for the targets gives no covariances with the sites; give a "
          "--kernel, or use 'hcov invert' with an --operator that picks the sites");
  Require(arguments.Has("--kernel") || arguments.Has("--model") || HasMembers(arguments),
          "--kernel or --model is required");
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  client::InvertOptions options = ReadEstimateOptions(arguments);
  const Connection service(arguments);
  Prior prior = ReadPrior(inputs, service);
  prior.unknowns.noun = "targets";

  client::Sites sites = {.points = ReadCoordinates(inputs, prior.geometry)};
  const Count count = {sites.points.values().rows(), "sites"};
  const Vector values = inputs.Column("--obs", count, /*allow_missing=*/true);
  sites.noise = ReadNoise(
      inputs, count,
      {.observations = &values, .places = sites.points.values(), .lonlat = prior.geometry.lonlat});
  sites.drift = ReadDrift(inputs, prior);
  options.prior_mean = ReadPriorMean(inputs, prior);
  ReadSiteTables(inputs, count, prior.model, options.prior_mean, sites);
  const AggregateRequest aggregates = ReadAggregates(inputs, prior);
  SetAggregates(arguments, aggregates, options);
  prior.geometry.sites = ObservedSites(sites.points.values(), values);
  outputs.Locate(prior);

  const client::InvertResult result = service->Krige(
      prior.model, sites, values, options, OrExplain(arguments, ProgressBar().CallOptions()));

  outputs.Summarize("krige", fmt::format("{} targets, {} sites", prior.unknowns.size,
                                         prior.geometry.sites.rows()));
  WriteAggregates(outputs, aggregates, result.aggregates, prior);
  WriteEstimate(outputs, result, options, "Kriging");
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command KrigeCommand() {
  return {"krige",
          "Estimate a field from its values at scattered sites",
          {SiteOptions(), TargetOptions(), EstimateOptions(), AggregateOptions(), ExplainOptions(),
           CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
