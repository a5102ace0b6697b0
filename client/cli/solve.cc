#include <fmt/core.h>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/noise_options.h"
#include "client/cli/outputs.h"
#include "core/base/error.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov solve --points wells.csv:x,y --kernel 'exponential(length=200)' --noise 0.01 \
    --rhs wells.csv:head --logdet --out out
  hcov solve --points nodes.npy --kernel multiquadric --noise -1 --rhs f.npy --tol 1e-9 --out out)";

void SummarizeSolve(const client::Report& report, Outputs& outputs) {
  if (report.residual) outputs.Summarize("residual", fmt::format("{:.1e}", *report.residual));
  if (report.log_determinant) {
    outputs.Summarize("logdet", fmt::format("{:.12g}", *report.log_determinant));
  }
  outputs.Summarize("solver",
                    fmt::format("{} ({}), {} iteration{}", report.solver, report.preconditioner,
                                report.iterations, report.iterations == 1 ? "" : "s"));
}

void Run(const Arguments& arguments) {
  const bool has_rhs = arguments.Has("--rhs");
  Require(has_rhs || arguments.Has("--logdet"), "--rhs or --logdet is required");
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  if (has_rhs) outputs.Locate(prior);
  const Matrix rhs =
      has_rhs ? inputs.Rows("--rhs", prior.unknowns) : Matrix(prior.unknowns.size, 0);
  const client::SolveOptions options = {
      .noise = ReadNoise(inputs, prior.unknowns, {.allow_negative = true}),
      .log_determinant = arguments.Has("--logdet"),
      .solver = arguments.Text("--solver", "auto")};

  const client::SolveResult result =
      service->Solve(prior.model, rhs, options, Calling(arguments).options());

  outputs.Summarize("solve", fmt::format("{} unknowns, {} right-hand side{}", rhs.rows(),
                                         rhs.cols(), rhs.cols() == 1 ? "" : "s"));
  if (has_rhs) {
    // Inside a file, "x" is a coordinate.
    outputs.ShowField("x", {"solution", "Solution x", result.x, rhs.cols() > 1 ? "vector" : ""});
  } else {
    outputs.WarnIfStale("x");
  }
  SummarizeSolve(result.report, outputs);
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command SolveCommand() {
  const OptionGroup own = {
      "System",
      {{"--rhs", "T", "b: a row per unknown and a column per right-hand side"},
       {"--noise", "V|T|M", "Added to Q: one number, one per unknown, or a matrix; any sign"},
       {"--noise-sd", "V|T", "The same as standard deviations (default: no noise)"},
       {"--logdet", "", "Report log |det(Q + noise)|; --rhs is then optional"},
       {"--solver", "NAME", "auto (default), direct or iterative"}}};
  return {"solve",
          "Solve (Q + noise) x = b, and find the log-determinant",
          {ModelOptions(), own, RunOptions(/*can_explain=*/true), CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
