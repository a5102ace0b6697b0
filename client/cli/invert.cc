#include <fmt/format.h>

#include "client/cli/connection.h"
#include "client/cli/outputs.h"
#include "client/cli/progress.h"
#include "client/cli/sample.h"
#include "client/cli/survey_options.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov invert --grid -0.5:5.5:60,0:12.5:125 --kernel 'exponential(length=2,variance=0.8)' \
    --rays survey.eas:1-4 --obs survey.eas:5 --noise-sd survey.eas:6 --variance --plot --out out
  hcov invert --points cells.csv:lon,lat --lonlat --kernel 'matern(nu=1.5,length=300)' \
    --operator H.mtx --obs data.csv:ppm --noise 0.25 --drift none --prior-mean 400 --out out)";

std::string DescribeDrift(const client::InvertResult& result) {
  const std::vector<std::string>& names = result.report.drift_names;
  std::vector<std::string> terms;
  for (Index i = 0; i < std::min(result.drift.size(), std::ssize(names)); ++i) {
    terms.push_back(fmt::format("{:.6g} ({})", result.drift[i], names[i]));
  }
  return terms.empty() ? "none" : fmt::format("{}", fmt::join(terms, ", "));
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const client::Draws draws = ReadDraws(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  const Observations data = ReadObservations(inputs, prior);
  const client::InvertOptions options = {.prior_mean = data.prior_mean,
                                         .variance = arguments.Has("--variance"),
                                         .solver = arguments.Text("--solver", "auto"),
                                         .draws = draws};

  const client::InvertResult result =
      service->Invert(prior.model, data.survey, data.values, options, ProgressBar().CallOptions());

  outputs.Summarize("invert", fmt::format("{} unknowns, {} observations", prior.unknowns.size,
                                          data.values.array().isFinite().count()));
  outputs.WriteField("mean", result.mean, prior.geometry, "Posterior mean");
  if (options.variance) {
    outputs.WriteField("variance", result.variance, prior.geometry, "Posterior variance",
                       plot::Palette::kMagma);
  } else {
    outputs.WarnIfStale("variance");
  }
  if (draws.count > 0) {
    WriteDraws(outputs, result.samples, draws, prior.geometry, "Conditional realization");
  } else {
    outputs.WarnIfStale("samples");
  }
  outputs.Write("drift", result.drift);
  outputs.Summarize("drift", DescribeDrift(result));
  if (const std::optional<double> misfit = result.report.rms_misfit) {
    outputs.Summarize("misfit", fmt::format("{:.6g} RMS", *misfit));
  }
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command InvertCommand() {
  const OptionGroup own = {
      "Inversion",
      {{"--variance", "", "Also the posterior variance of each unknown"},
       {"--samples", "N", "Also draw so many realizations from the posterior"},
       SeedOption(),
       {"--solver", "NAME", "auto (default), direct, or iterative for very many observations"}}};
  return {"invert",
          "Estimate a field from linear measurements of it",
          {ModelOptions(), SurveyOptions(), own, CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
