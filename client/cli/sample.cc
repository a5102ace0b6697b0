#include "client/cli/sample.h"

#include <fmt/core.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/survey_options.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov sample --grid 0:100:500,0:40:200 --kernel 'exponential(length=[20,4])' \
    --samples 10 --seed 1 --plot --out out
  hcov sample --points cells.csv:lon,lat --lonlat --kernel 'matern(nu=1.5,length=300)' \
    --prior-mean 400 --samples 100 --out out)";

std::int64_t ReadWholeNumber(const Arguments& arguments, const std::string& name, int least) {
  if (!arguments.Has(name)) return 0;
  const std::int64_t value = ParseInteger(arguments.Text(name)).value_or(-1);
  Require(value >= least, "{}: {}; it must be a whole number from {}", name,
          Quoted(arguments.Text(name)), least);
  return value;
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  client::Draws draws = ReadDraws(arguments);
  if (draws.count == 0) draws.count = 1;
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  outputs.Locate(prior);
  const client::PriorMean mean = ReadPriorMean(inputs, prior);

  const client::SampleResult result =
      service->Sample(prior.model, draws, mean, Calling(arguments).options());

  outputs.Summarize("sample", fmt::format("{} unknowns, {} draw{}", prior.unknowns.size,
                                          draws.count, draws.count == 1 ? "" : "s"));
  WriteDraws(outputs, result.samples, draws, "Prior draw");
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Option SeedOption() { return {"--seed", "S", "The same seed gives the same draws (default 0)"}; }

client::Draws ReadDraws(const Arguments& arguments) {
  return {ReadWholeNumber(arguments, "--samples", 1),
          static_cast<std::uint64_t>(ReadWholeNumber(arguments, "--seed", 0))};
}

void WriteDraws(Outputs& outputs, const Matrix& samples, const client::Draws& draws,
                const std::string& title) {
  outputs.ShowField("samples", {"samples", title, samples, "draw"});
  outputs.Record("seed", static_cast<std::int64_t>(draws.seed));
}

Command SampleCommand() {
  const OptionGroup own = {"Draws",
                           {{"--samples", "N", "How many (default 1)"},
                            SeedOption(),
                            {"--prior-mean", "V|T", "Their mean (default 0)"}}};
  return {"sample",
          "Draw random fields that have a covariance",
          {ModelOptions(), own, RunOptions(/*can_explain=*/true), CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
