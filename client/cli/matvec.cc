#include <fmt/core.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/outputs.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov matvec --points wells.csv:x,y --kernel 'exponential(length=200)' --x x.npy --out out
  hcov matvec --grid -1:1:1000,-1:1:1000 --kernel 'matern(nu=1.5,length=0.2)' --x field.npy \
    --tol 1e-9 --server 127.0.0.1:7400 --out out)";

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  outputs.Locate(prior);
  const Matrix x = inputs.Rows("--x", prior.unknowns);

  const client::MatvecResult result = service->Matvec(prior.model, x, Calling(arguments).options());

  outputs.Summarize("matvec", fmt::format("{} unknowns, {} vector{}", x.rows(), x.cols(),
                                          x.cols() == 1 ? "" : "s"));
  // Inside a file, "y" is a coordinate.
  outputs.ShowField("y", {"product", "Product Q x", result.y, x.cols() > 1 ? "vector" : ""});
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command MatvecCommand() {
  const OptionGroup own = {"Vectors",
                           {{"--x", "T", "A row per unknown and a column per vector", true}}};
  return {"matvec",
          "Multiply vectors by a covariance matrix: y = Q x",
          {ModelOptions(), own, RunOptions(/*can_explain=*/true), CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
