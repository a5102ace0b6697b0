#include "core/algebra/algebra.h"
#include "core/algebra/refined_solve.h"
#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/dense_fallback.h"

namespace hcov {

Solution Solve(Resources& resources, const Prior& prior, const LinearSystem& system) {
  const Prior checked = Checked(prior, kAlgebraTolerance);
  const Index size = checked.size();
  RequireIn("rhs", system.rhs || system.log_determinant,
            "not given; a solve needs one, unless it is for the log-determinant alone");
  CheckNoise(system.noise, size, UnknownUnit(checked));
  if (system.rhs) CheckVectors("rhs", *system.rhs, checked);
  const Array given = system.rhs.value_or(Matrix(size, 0));
  // The right-hand sides, the solution, and the vectors of the iteration.
  const Lease room = resources.Reserve(
      system.rhs ? Describe("rhs", given) : fmt::format("model: {} unknowns", size),
      10 * given.bytes() + (system.noise.array ? 3 * system.noise.array->bytes() : 0));
  Matrix storage;
  const auto rhs = given.AsMatrix(storage);
  RequireFinite("rhs", rhs);

  Solution solution;
  WithDenseFallback(resources, checked, size, [&](const Prior& model) {
    const SolveOptions options = {model.method, system.solver, model.tolerance,
                                  system.log_determinant};
    SystemParts parts(PriorSource(resources, model), system.noise);
    if (model.factors()) {
      solution = SolveSpaceTime(parts, rhs, options);
    } else {
      SolvePlan plan = parts.Plan(rhs.cols(), options);
      resources.RunInTurn(
          MakeKey("solution", parts.PlanKey(rhs.cols(), options), model.tolerance), [&] {
            const bool cached =
                system.solver == Solver::kAuto && parts.UseCachedFactorization(plan);
            solution = RefineSolve(parts, plan, rhs, options);
            solution.direct |= cached;
          });
    }
    resources.Conclude(parts.prior().method(), parts.bytes(), solution.error_estimate,
                       model.tolerance);
  });
  RequireFiniteResult(solution.x);
  return solution;
}

}  // namespace hcov
