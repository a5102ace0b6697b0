#include "client/cli/invert.h"

#include <fmt/format.h>

#include <algorithm>
#include <climits>

#include "client/cli/aggregates.h"
#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/sample.h"
#include "client/cli/survey_options.h"
#include "client/cli/transform.h"
#include "client/formats/text.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov invert --grid -0.5:5.5:60,0:12.5:125 --kernel 'exponential(length=2,variance=0.8)' \
    --rays survey.eas:1-4 --obs survey.eas:5 --noise-sd survey.eas:6 --variance --plot --out out
  hcov invert --points cells.csv:lon,lat --lonlat --kernel 'matern(nu=1.5,length=300)' \
    --operator H.mtx --obs data.csv:ppm --noise 0.25 --drift none --prior-mean 400 --out out)";

bool Wants(const Arguments& arguments, const std::string& diagnostic) {
  const std::vector<std::string> known = {"log-likelihood", "weights", "drift-covariance",
                                          "averaging-kernel", "all"};
  const std::vector<std::string> names = arguments.List("--diagnostics");
  for (const std::string& name : names) {
    Require(std::ranges::count(known, name) > 0, "--diagnostics: {}; it must list some of {}",
            Quoted(name), QuotedList(known));
  }
  return std::ranges::count(names, diagnostic) > 0;
}

void WriteDiagnostics(Outputs& outputs, const client::InvertResult& result) {
  if (result.log_likelihood) {
    outputs.Summarize("likelihood",
                      fmt::format("{:.4f} (log, restricted)", *result.log_likelihood));
    outputs.Record("log_likelihood", *result.log_likelihood);
  }
  const auto write = [&](const char* name, const Matrix& values) {
    values.size() > 0 ? outputs.Write(name, values) : outputs.WarnIfStale(name);
  };
  write("weights", result.weights);
  write("drift_covariance", result.drift_covariance);
}

// `sampled` tells whose variance any sampling error is that of.
void WriteFit(Outputs& outputs, const client::InvertResult& result, std::string_view sampled = "") {
  outputs.WriteDrift(result.drift, result.report.drift_names);
  outputs.Summarize("drift", DescribeDrift(result.drift, result.report));
  WriteDiagnostics(outputs, result);
  if (const std::optional<double> misfit = result.report.rms_misfit) {
    outputs.Summarize("misfit", fmt::format("{:.6g} RMS", *misfit));
  }
  if (const std::optional<double> chi_square = result.report.reduced_chi_square) {
    outputs.Summarize("chi-square", fmt::format("{:.4g} reduced", *chi_square));
  }
  if (const std::optional<double> freedom = result.report.signal_degrees_of_freedom) {
    outputs.Summarize("signal", fmt::format("{:.4g} degrees of freedom", *freedom));
  }
  if (const std::optional<double> error = result.report.sampling_error) {
    outputs.Summarize(
        "sampled", fmt::format("the variance {}is from draws, and right to about {:.1f}%", sampled,
                               100 * *error));
  }
  outputs.Summarize(result.report);
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  client::InvertOptions options = ReadEstimateOptions(arguments);
  options.sampling_error = arguments.Number("--sampling-error").value_or(0);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  outputs.Locate(prior);
  const Observations data = ReadObservations(inputs, prior);
  options.prior_mean = data.prior_mean;
  const AggregateRequest aggregates = ReadAggregates(inputs, prior);
  SetAggregates(arguments, aggregates, options);

  const std::vector<client::Transform> transforms = ReadTransforms(inputs, prior);
  outputs.Summarize("invert", fmt::format("{} unknowns, {} observations", prior.unknowns.size,
                                          data.values.array().isFinite().count()));

  if (transforms.empty()) {
    const client::InvertResult result = service->Invert(prior.model, data.survey, data.values,
                                                        options, Calling(arguments).options());
    WriteAggregates(outputs, aggregates, result.aggregates, prior);
    WriteEstimate(outputs, result, options, "Posterior");
    for (const char* name : {"median", "latent_mode", "latent_variance", "aggregate_samples"})
      outputs.WarnIfStale(name);
    return outputs.Finish(result.report, inputs);
  }
  const auto steps =
      std::min<std::int64_t>(arguments.Integer("--max-steps", 1).value_or(0), INT_MAX);
  const client::NonlinearResult result = service->InvertNonlinear(
      prior.model, {}, data.survey, data.values,
      {.inversion = options, .transforms = transforms, .max_steps = static_cast<int>(steps)},
      Calling(arguments).options());
  WriteAggregates(outputs, aggregates, result.latent.aggregates, prior);
  WriteTransformed(outputs, result, options.draws);
  WriteFit(outputs, result.latent, result.aggregate_samples.size() > 0 ? "of the aggregates " : "");
  outputs.Finish(result.latent.report, inputs);
}

}  // namespace

OptionGroup EstimateOptions() {
  return {
      "Estimate",
      {{"--variance", "", "Also the posterior variance of each unknown"},
       {"--samples", "N", "Also draw so many realizations from the posterior"},
       SeedOption(),
       {"--diagnostics", "NAMES",
        "log-likelihood, weights, drift-covariance, averaging-kernel or all"},
       {"--solver", "NAME", "auto (default), direct, or iterative for very many observations"}}};
}

client::InvertOptions ReadEstimateOptions(const Arguments& arguments) {
  return {.variance = arguments.Has("--variance"),
          .solver = arguments.Text("--solver", "auto"),
          .draws = ReadDraws(arguments),
          .log_likelihood = Wants(arguments, "all") || Wants(arguments, "log-likelihood"),
          .weights = Wants(arguments, "all") || Wants(arguments, "weights"),
          .drift_covariance = Wants(arguments, "all") || Wants(arguments, "drift-covariance")};
}

void SetAggregates(const Arguments& arguments, const AggregateRequest& request,
                   client::InvertOptions& options) {
  options.aggregates = request.aggregates;
  const bool wants_kernel = Wants(arguments, "averaging-kernel");
  Require(options.aggregates || !wants_kernel,
          "--diagnostics: averaging-kernel needs aggregates, such as --regions");
  if (options.aggregates) {
    options.aggregates->averaging_kernel =
        wants_kernel || (Wants(arguments, "all") && options.aggregates->covariance);
  }
}

std::string DescribeDrift(const Vector& drift, const client::Report& report) {
  const std::vector<std::string>& names = report.drift_names;
  std::vector<std::string> terms;
  for (Index i = 0; i < std::min(drift.size(), std::ssize(names)); ++i) {
    terms.push_back(fmt::format("{:.6g} ({})", drift[i], names[i]));
  }
  return terms.empty() ? "none" : fmt::format("{}", fmt::join(terms, ", "));
}

void WriteEstimate(Outputs& outputs, const client::InvertResult& result,
                   const client::InvertOptions& options, const std::string& adjective) {
  outputs.ShowField("mean", {"mean", adjective + " mean", result.mean});
  if (options.variance) {
    outputs.ShowField("variance", {"variance", adjective + " variance", result.variance},
                      plot::Palette::kMagma);
    outputs.PlotParts("sd", result.variance.cwiseSqrt(), adjective + " standard deviation",
                      plot::Palette::kMagma);
  } else {
    outputs.WarnIfStale("variance");
  }
  if (options.draws.count > 0) {
    WriteDraws(outputs, result.samples, options.draws, "Conditional realization");
  } else {
    outputs.WarnIfStale("samples");
  }
  WriteFit(outputs, result);
}

Command InvertCommand() {
  OptionGroup estimate = EstimateOptions();
  estimate.options.insert(
      estimate.options.begin() + 1,
      {"--sampling-error", "E", "Let draws estimate the variance to this share, such as 0.05"});
  return {"invert",
          "Estimate a field from linear measurements of it",
          {ModelOptions(), JointSurveyOptions(), estimate, TransformOptions(), AggregateOptions(),
           RunOptions(/*can_explain=*/true), CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
