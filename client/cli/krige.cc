#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "client/cli/aggregates.h"
#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/invert.h"
#include "client/cli/noise_options.h"
#include "client/cli/sites.h"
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

/// --site-NAME must be given if, and only if, --NAME is a table.
void CheckSiteTable(const std::string& name, bool given, bool targets_have_table) {
  Require(given || !targets_have_table,
          "--site-{0} is required: --{0} is a table for the targets, and the sites need theirs",
          name);
  Require(!given || targets_have_table,
          "--site-{0} was given, but --{0} is not a table; give both as tables, or neither", name);
}

void CheckSiteTables(const Inputs& inputs, const client::Model& model,
                     const client::PriorMean& prior_mean, const client::Sites& sites) {
  const auto* parts = std::get_if<std::vector<client::PartDrift>>(&sites.drift);
  const auto* drift = parts != nullptr ? std::get_if<client::Array>(&parts->front().drift)
                                       : std::get_if<client::Array>(&sites.drift);
  CheckSiteTable("drift", static_cast<bool>(sites.site_drift), drift != nullptr);
  if (const Matrix& own = sites.site_drift.values();
      drift != nullptr && own.cols() != drift->values().cols()) {
    inputs.RefuseShape("--site-drift", own.rows(), own.cols(),
                       fmt::format("it must have as many columns as --drift, which has {}",
                                   drift->values().cols()));
  }
  // Only the server knows which terms of a published model or a sum have a scale.
  if (model.name.empty() && model.parts.empty()) {
    CheckSiteTable("scale", static_cast<bool>(sites.site_scale), static_cast<bool>(model.scale));
  }
  CheckSiteTable("prior-mean", static_cast<bool>(sites.site_prior_mean),
                 std::holds_alternative<client::Array>(prior_mean));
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
  Require(arguments.Has("--kernel") || arguments.Has("--zone-kernel") || arguments.Has("--model") ||
              HasMembers(arguments),
          "--kernel or --model is required");
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  client::InvertOptions options = ReadEstimateOptions(arguments);
  const Connection service(arguments);
  Prior prior = ReadPrior(inputs, service);
  prior.unknowns.noun = "targets";

  const auto [places, at_sites, count] = ReadSiteRows(inputs, "--sites", prior);
  const Vector values = inputs.Column("--obs", count, /*allow_missing=*/true);
  const client::Sites sites = {
      at_sites.points,
      ReadNoise(inputs, count,
                {.observations = &values, .places = places, .lonlat = prior.geometry.lonlat}),
      ReadDrift(inputs, prior),
      at_sites.scale,
      at_sites.drift,
      at_sites.prior_mean,
      at_sites.zones,
      at_sites.lengths,
      at_sites.angles};
  options.prior_mean = ReadPriorMean(inputs, prior);
  options.variance_of = arguments.List("--variance-of");
  options.variance = options.variance || !options.variance_of.empty();
  CheckSiteTables(inputs, prior.model, options.prior_mean, sites);
  const AggregateRequest aggregates = ReadAggregates(inputs, prior);
  SetAggregates(arguments, aggregates, options);
  prior.geometry.sites = ObservedSites(places, values);
  outputs.Locate(prior);

  const client::InvertResult result =
      service->Krige(prior.model, sites, values, options, Calling(arguments).options());

  outputs.Summarize("krige", fmt::format("{} targets, {} sites", prior.unknowns.size,
                                         prior.geometry.sites.rows()));
  WriteAggregates(outputs, aggregates, result.aggregates, prior);
  WriteEstimate(outputs, result, options, "Kriging");
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command KrigeCommand() {
  OptionGroup estimate = EstimateOptions();
  estimate.options.insert(estimate.options.begin() + 1,
                          {"--variance-of", "NAMES", "The same for only some of the --variables"});
  return {"krige",
          "Estimate a field from its values at scattered sites",
          {SiteOptions(), TargetOptions(), estimate, AggregateOptions(),
           RunOptions(/*can_explain=*/true), CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
