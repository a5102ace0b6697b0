#include "core/algebra/algebra.h"
#include "core/algebra/refined_solve.h"
#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/dense_fallback.h"
#include "core/model/prior_costs.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// At most an eigendecomposition of each factor, and some tens of steps.
Route DescribeSpaceTime(Resources& resources, const Prior& model, Index columns) {
  const PriorParts parts(resources, model, 0);
  const OperatorCost products = CostOfPrior(parts, model.tolerance);
  Cost cost = products.build + Cost{products.Products(30, static_cast<double>(columns)), 0};
  for (const Index size : {model.factors()->time->size(), model.factors()->space->size()}) {
    const auto order = static_cast<double>(std::min(size, kLargestSpectrum));
    cost = cost + Cost{12 * order * order * order, 32 * order * order};
  }
  return {fmt::format("{} products, with the inverses of the factors in time and space",
                      MethodName(parts.method())),
          cost};
}

}  // namespace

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
      if (resources.explains()) throw Explained(DescribeSpaceTime(resources, model, rhs.cols()));
      solution = SolveSpaceTime(parts, rhs, options);
    } else {
      SolvePlan plan = parts.Plan(rhs.cols(), options);
      if (resources.explains()) throw Explained({DescribePlan(plan), plan.cost});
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
