#include "server/layers/solution.h"

#include "core/base/validate.h"
#include "server/layers/noise.h"
#include "server/layers/prior.h"
#include "server/layers/solve_sources.h"
#include "server/layers/space_time_solution.h"

namespace hcov::server {

Solution ComputeSolution(Job& job, const ModelInput& model, const SolveInput& input) {
  // The right-hand sides, the solution, and the vectors of the iteration.
  const Index columns = input.rhs ? input.rhs->columns : 0;
  const std::string what =
      input.rhs ? input.rhs->Describe() : fmt::format("model: {} unknowns", model.size());
  const double workspace = (input.rhs ? 10 * input.rhs->bytes() : 0) +
                           (input.noise.array ? 3 * input.noise.array->bytes() : 0);
  const auto room = job.Reserve(what, workspace);
  Matrix storage(model.size(), 0);
  const auto rhs = input.rhs ? input.rhs->AsMatrix(storage)
                             : Eigen::Map<const Matrix>(storage.data(), model.size(), 0);
  RequireFinite("rhs", rhs);

  PriorLayers prior(job, model, 0);
  const Cached<Points> points = model.field() ? prior.GetPoints() : Cached<Points>();
  const SolveProblem problem = {.points = points.value.get(),
                                .kernel = model.field() ? &model.field()->kernel : nullptr,
                                .scale = prior.Scale(),
                                .noise = ToNoise(input.noise)};
  const SolveOptions options = {.method = model.method,
                                .solver = input.solver,
                                .tolerance = model.tolerance,
                                .log_determinant = input.log_determinant};
  if (model.factors()) return SolveSpaceTime(job, prior, problem, input.noise, rhs, options);

  CachedSources sources(job, prior, input.noise);
  SolvePlan plan = sources.GetPlan(problem, columns, options);
  prior.SetMethod(plan.method);

  Solution solution;
  job.RunInTurn(MakeKey("solution", sources.PlanKey(columns, options), model.tolerance), [&] {
    const bool cached = input.solver == Solver::kAuto && sources.UseCachedFactorization(plan);
    solution = {Solve(problem, plan, rhs, options, sources, job.context()), plan.direct || cached};
  });
  job.Conclude(plan.method, sources.bytes(), solution.result.error_estimate, model.tolerance);
  return solution;
}

}  // namespace hcov::server
