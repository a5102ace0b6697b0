#include <fmt/core.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/outputs.h"
#include "client/cli/survey_options.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov project --points cells.csv:lon,lat --lonlat --kernel 'exponential(length=300)' \
    --times days.csv --time-kernel 'exponential(length=2)' --left H.npz --out out
  hcov project --points cells.csv:x,y --kernel 'exponential(length=300)' \
    --left june.npz --right july.npz --out out)";

client::SparseArray ReadSide(Inputs& inputs, const std::string& option, const Prior& prior) {
  if (!inputs.arguments().Has(option)) return {};
  const auto matrix = ReadMatrix(inputs, option, prior.unknowns);
  if (const auto* sparse = std::get_if<client::SparseArray>(&matrix)) return *sparse;
  return SparseMatrix(std::get<client::Array>(matrix).values().sparseView());
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  const client::SparseArray left = ReadSide(inputs, "--left", prior);
  const client::SparseArray right = ReadSide(inputs, "--right", prior);

  const client::ProjectResult result =
      service->Project(prior.model, left, right, Calling(arguments).options());

  outputs.Summarize("project", fmt::format("{} unknowns, {} by {} product", prior.unknowns.size,
                                           result.product.rows(), result.product.cols()));
  outputs.Write("product", result.product);
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command ProjectCommand() {
  const OptionGroup own = {
      "Matrices (repeat either to add rows)",
      {{"--left", "M", "A, with a column per unknown", /*required=*/true, /*repeatable=*/true},
       {"--right", "M", "B, likewise (default: A)", /*required=*/false, /*repeatable=*/true}}};
  OptionGroup files = CommonOptions();
  std::erase_if(files.options,
                [](const Option& option) { return option.name.starts_with("--plot"); });
  return {"project",
          "Multiply a covariance matrix from both sides: A Q B'",
          {ModelOptions(), own, files, RunOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
