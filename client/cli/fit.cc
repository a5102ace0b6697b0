#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/filter_options.h"
#include "client/cli/geology_options.h"
#include "client/cli/invert.h"
#include "client/cli/noise_options.h"
#include "client/cli/survey_options.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr Index kLargestDenseNoise = 20'000;
constexpr const char* kExamples =
    R"(  hcov fit --sites wells.csv:x,y --obs wells.csv:head --drift linear \
    --kernel 'matern(nu=1.5,length=[900,300],angle=30)' --fix nu --out out
  hcov fit --grid -0.5:5.5:60,0:12.5:125 --kernel 'exponential(length=2)' \
    --rays survey.eas:1-4 --obs survey.eas:5 --out out)";

Prior ReadSites(Inputs& inputs) {
  const Arguments& arguments = inputs.arguments();
  for (const char* name : {"--mask", "--times", "--time-kernel", "--time-covariance"}) {
    arguments.AtMostOneOf({"--sites", name});
  }
  Require(arguments.AtMostOneOf({"--operator", "--rays"}).empty(),
          "--sites are where point data lie; with --operator or --rays give --grid or --points");
  Prior prior;
  prior.geometry = {.points = inputs.Dense("--sites"), .lonlat = arguments.Has("--lonlat")};
  prior.unknowns = {prior.geometry.points.values().rows(), "sites"};
  prior.model = {.points = prior.geometry.points,
                 .lonlat = prior.geometry.lonlat,
                 .kernel = arguments.Text("--kernel"),
                 .method = arguments.Text("--method", "auto"),
                 .tolerance = arguments.Number("--tol")};
  if (arguments.Has("--scale")) prior.model.scale = inputs.Column("--scale", prior.unknowns);
  return prior;
}

bool HasGeology(const Arguments& arguments) {
  return arguments.Has("--site-times") ||
         std::ranges::any_of(GeologyOptions(),
                             [&](const Option& option) { return arguments.Has(option.name); });
}

/// Whether --sites stand in place of the prior's points, and not beside them.
bool SitesArePoints(const Arguments& arguments) {
  return arguments.Has("--sites") && (!HasMembers(arguments) || HasGeology(arguments)) &&
         arguments.AtMostOneOf({"--points", "--grid", "--model"}).empty();
}

/// The prior lies at the sites, and at their times if they have any.
Prior ReadGeologyAtSites(Inputs& inputs, const Connection& service) {
  Arguments arguments = inputs.arguments();
  arguments.Add("--points", arguments.Text("--sites"));
  if (arguments.Has("--site-times") && !arguments.Has("--times"))
    arguments.Add("--times", arguments.Text("--site-times"));
  Inputs own = inputs.Within(arguments);
  return ReadPrior(own, service);
}

Prior ReadModel(Inputs& inputs, const Connection& service) {
  const Arguments& arguments = inputs.arguments();
  if (SitesArePoints(arguments) && HasGeology(arguments))
    return ReadGeologyAtSites(inputs, service);
  if (!HasMembers(arguments) && !arguments.Has("--zone-kernel") &&
      arguments.OneOf({"--kernel", "--model"}) == "--kernel" && !arguments.Has("--sites")) {
    arguments.OneOf({"--sites", "--points", "--grid"});
  }
  return SitesArePoints(arguments) ? ReadSites(inputs) : ReadPrior(inputs, service);
}

/// Returns the observations, and puts what is known of them in `options`.
Vector ReadData(Inputs& inputs, const Prior& prior, client::FitOptions& options) {
  const Arguments& arguments = inputs.arguments();
  if ((!SitesArePoints(arguments) || arguments.Has("--site-times")) &&
      (HasMeasurement(arguments) || !arguments.Sections("survey").empty())) {
    const Observations data = ReadObservations(inputs, prior);
    options.measurement = data.survey.measurement;
    options.noise = data.survey.noise;
    options.drift = data.survey.drift;
    options.prior_mean = data.prior_mean;
    return data.values;
  }
  Vector values = inputs.Column("--obs", prior.unknowns, /*allow_missing=*/true);
  options.noise = ReadNoise(
      inputs, prior.unknowns,
      {.observations = &values,
       .places =
           prior.times == 0 && prior.geometry.points ? prior.geometry.points.values() : Matrix(),
       .lonlat = prior.geometry.lonlat});
  options.drift = ReadDrift(inputs, prior);
  options.prior_mean = ReadPriorMean(inputs, prior);
  return values;
}

/// A line for each, and lists in the report whose names start with `kind`.
void WriteTerms(Outputs& outputs, const std::string& kind,
                const std::vector<client::FittedTerm>& terms) {
  std::vector<std::string> kernels;
  std::vector<std::string> time_kernels;
  std::vector<double> multiples;
  std::vector<std::string> matrices;
  for (const client::FittedTerm& term : terms) {
    std::vector<std::string> keys;
    if (!term.kernel.empty()) keys.push_back(fmt::format("kernel = \"{}\"", term.kernel));
    if (!term.time_kernel.empty())
      keys.push_back(fmt::format("time-kernel = \"{}\"", term.time_kernel));
    if (term.coregionalization) {
      matrices.push_back(CoregionalizationText(term.coregionalization.values()));
      keys.push_back(fmt::format("coregionalization = \"{}\"", matrices.back()));
    }
    if (term.multiple != 1 || keys.empty())
      keys.push_back(fmt::format("multiple = {}", term.multiple));
    outputs.Summarize(kernels.empty() ? kind : "",
                      fmt::format("{}: {}", kernels.size() + 1, fmt::join(keys, ", ")));
    kernels.push_back(term.kernel);
    time_kernels.push_back(term.time_kernel);
    multiples.push_back(term.multiple);
  }
  outputs.Record(kind + "_kernels", std::move(kernels));
  outputs.Record(kind + "_time_kernels", std::move(time_kernels));
  outputs.Record(kind + "_multiples", std::move(multiples));
  if (!matrices.empty()) outputs.Record(kind + "_coregionalizations", std::move(matrices));
}

// Noise that varies is written out times its factor, since only a file can give it to --noise.
void WriteNoise(Outputs& outputs, const client::Noise& given, double fitted) {
  outputs.Record("noise", fitted);
  if (std::holds_alternative<double>(given)) {
    outputs.Summarize("noise", fmt::format("{}", fitted));
    outputs.WarnIfStale("noise");
    return;
  }
  if (const auto* diagonal = std::get_if<client::DiagonalNoise>(&given)) {
    outputs.Write("noise", Matrix(fitted * diagonal->variances.values()));
  } else if (const auto* full = std::get_if<client::FullNoise>(&given)) {
    outputs.Write("noise", Matrix(fitted * full->covariance.values()));
  } else {
    const SparseMatrix scaled = fitted * std::get<client::Model>(given).sparse_covariance.values();
    outputs.Write("noise", scaled);
    if (scaled.rows() <= kLargestDenseNoise) outputs.Write("noise", Matrix(scaled));
  }
  outputs.Summarize("noise", fmt::format("{:.6g} times the variances given", fitted));
}

// As --noise takes it: a number for each variable, or else a table with a column for each.
void WriteNoiseOfVariables(Outputs& outputs, const client::DiagonalNoise* given,
                           const std::vector<client::FittedTerm>& terms) {
  const Index count = std::ssize(terms);
  Matrix table = given != nullptr
                     ? Matrix(given->variances.values().reshaped(Eigen::AutoSize, count))
                     : Matrix::Ones(1, count);
  for (Index v = 0; v < count; ++v) table.col(v) *= terms[v].multiple;
  if (table.colwise().minCoeff() != table.colwise().maxCoeff()) {
    outputs.Write("noise", table);
    return outputs.Summarize("noise", "the variances given, times a factor for each variable");
  }
  const std::vector<double> each(table.row(0).begin(), table.row(0).end());
  outputs.Summarize("noise", fmt::format("{}", fmt::join(each, ",")));
  outputs.Record("noise_of_variables", each);
  outputs.WarnIfStale("noise");
}

void WriteParameters(Outputs& outputs, const std::vector<client::FittedParameter>& parameters) {
  std::vector<std::string> names;
  std::vector<double> values;
  std::vector<double> errors;
  std::vector<std::string> on_bound;
  for (const client::FittedParameter& parameter : parameters) {
    std::string line = fmt::format("{} = {:.6g}", parameter.name, parameter.value);
    if (std::isfinite(parameter.standard_error)) {
      line += fmt::format(" +/- {:.3g}", parameter.standard_error);
    }
    if (parameter.on_bound) {
      line += ", on a bound";
      on_bound.push_back(parameter.name);
    }
    outputs.Summarize(names.empty() ? "parameters" : "", line);
    names.push_back(parameter.name);
    values.push_back(parameter.value);
    errors.push_back(parameter.standard_error);
  }
  outputs.Record("parameter_names", std::move(names));
  outputs.Record("parameter_values", std::move(values));
  outputs.Record("standard_errors", std::move(errors));
  outputs.Record("on_bound", std::move(on_bound));
}

void WriteValidation(Outputs& outputs, const client::CrossValidation& validation, Index present,
                     bool is_series) {
  outputs.Write("residuals", validation.residuals, {"residual", "standardized"});
  outputs.Record("cv_folds", validation.folds);
  outputs.Record("cv_rms_error", validation.rms_error);
  outputs.Record("cv_mean_absolute_error", validation.mean_absolute_error);
  outputs.Record("cv_standardized_mean", validation.standardized_mean);
  outputs.Record("cv_standardized_deviation", validation.standardized_deviation);
  outputs.Record("cv_coverage", validation.coverage);
  const Index validated = validation.residuals.col(1).array().isFinite().count();
  outputs.Record("cv_count", validated);
  if (validated == 0) {
    outputs.Summarize("validation", "none");
    return;
  }
  std::string scheme =
      validation.folds == present ? "leave-one-out" : fmt::format("{} folds", validation.folds);
  if (is_series) scheme = "each step from those before";
  outputs.Summarize("validation", fmt::format("{}, on {} observations", scheme, validated));
  outputs.Summarize("", fmt::format("error: {:.6g} RMS, {:.6g} mean absolute", validation.rms_error,
                                    validation.mean_absolute_error));
  outputs.Summarize("", fmt::format("standardized: mean {:.3f}, deviation {:.3f}, {:.1f}% within "
                                    "their 95% interval",
                                    validation.standardized_mean, validation.standardized_deviation,
                                    100 * validation.coverage));
}

OptionGroup SeriesOptions() {
  OptionGroup group = DynamicsOptions();
  group.title = "A series, to fit the process noise Q of a Kalman filter (--times are its steps')";
  std::erase_if(group.options, [](const Option& option) {
    return option.name == "--prior-mean" || option.name == "--algorithm";
  });
  group.options.insert(group.options.begin(), SeriesOption());
  return group;
}

// A fit, and what its results say of the inputs.
struct Fitted {
  client::FitResult result;
  Prior prior;
  client::Noise noise;
  Index present = 0;
  bool at_points = false;
};

Fitted FitSeries(Inputs& inputs, const Connection& service) {
  const Arguments& arguments = inputs.arguments();
  for (const char* option : {"--obs", "--obs-times", "--sites", "--drift", "--folds"}) {
    arguments.AtMostOneOf({"--series", option});
  }
  const auto [prior, setup, steps] = ReadFilterProblem(inputs, service);
  return {service->FitFilter(prior.model, setup, steps.series, steps.schedule,
                             arguments.List("--fix"), Calling(arguments).options()),
          prior, setup.noise, steps.series.array().isFinite().count()};
}

Fitted FitObservations(Inputs& inputs, const Connection& service) {
  const Arguments& arguments = inputs.arguments();
  for (const Option& option : SeriesOptions().options) {
    Require(!arguments.Has(option.name), "{} needs --series", option.name);
  }
  client::FitOptions options = {.fixed = arguments.List("--fix"),
                                .folds = arguments.Integer("--folds", 2).value_or(0)};
  const Prior prior = ReadModel(inputs, service);
  const Vector observations = ReadData(inputs, prior, options);
  return {service->Fit(prior.model, observations, options, Calling(arguments).options()), prior,
          options.noise, observations.array().isFinite().count(), !options.measurement};
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const bool is_series = arguments.Has("--series");
  const auto [result, prior, noise, present, at_points] =
      is_series ? FitSeries(inputs, service) : FitObservations(inputs, service);

  outputs.Summarize("fit", fmt::format("{} observations, {} evaluation{}", present,
                                       result.evaluations, result.evaluations == 1 ? "" : "s"));
  outputs.Record("kernel", result.kernel);
  if (result.prior_terms.size() > 1 || prior.times > 0) {
    WriteTerms(outputs, "prior", result.prior_terms);
  } else {
    outputs.Summarize("kernel", result.kernel);
  }
  const auto* variances = std::get_if<client::DiagonalNoise>(&noise);
  if (result.noise_terms.size() > 1 && !prior.variables.empty() &&
      (variances != nullptr || std::holds_alternative<double>(noise))) {
    WriteNoiseOfVariables(outputs, variances, result.noise_terms);
  } else if (result.noise_terms.size() > 1 || arguments.Has("--noise-kernel") ||
             !arguments.Sections("survey").empty()) {
    WriteTerms(outputs, "noise", result.noise_terms);
  } else {
    WriteNoise(outputs, noise,
               result.noise_terms.empty() ? result.noise : result.noise_terms[0].multiple);
  }
  outputs.Summarize("likelihood", fmt::format("{:.4f} (log{})", result.log_likelihood,
                                              is_series ? "" : ", restricted"));
  outputs.Record("log_likelihood", result.log_likelihood);
  outputs.Record("evaluations", std::int64_t{result.evaluations});
  WriteParameters(outputs, result.parameters);
  if (!is_series) {
    outputs.WriteDrift(result.drift, result.report.drift_names);
    outputs.Record("drift_names", result.report.drift_names);
    outputs.Summarize("drift", DescribeDrift(result.drift, result.report));
  }
  WriteValidation(outputs, result.validation, present, is_series);
  // A ray has no one place, so those residuals go by row.
  outputs.Plot("residuals", result.validation.residuals.col(1),
               at_points && prior.variables.empty() ? prior.geometry : Geometry(),
               "Standardized residuals");
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

OptionGroup KernelOptions() {
  OptionGroup group = ModelOptions();
  std::erase_if(group.options, [](const Option& option) { return option.name == "--covariance"; });
  for (Option& option : group.options) {
    if (option.name == "--kernel") option.help = "The form to fit, and where the search begins";
    if (option.name == "--tol")
      option.help = "Of the log-likelihood per observation (default 1e-6)";
  }
  return group;
}

OptionGroup DataOptions() {
  OptionGroup group = JointSurveyOptions();
  for (Option& option : group.options) {
    if (option.name == "--noise") option.help = "Where its search begins; a table gets one factor";
    if (option.name == "--noise-sd") option.help = "The same as standard deviations";
  }
  return group;
}

}  // namespace

Command FitCommand() {
  const OptionGroup own = {
      "Fit",
      {{"--fix", "NAMES",
        "Hold these: noise, variance, length, angle, nu, alpha, correlation, PART or PART.NAME"},
       {"--folds", "K", "Cross-validate in K folds (default: leave one out where it can)"}}};
  return {"fit",
          "Fit a kernel and the noise to data, by restricted maximum likelihood",
          {KernelOptions(), DataOptions(), own, SeriesOptions(), CommonOptions(), RunOptions(),
           ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
