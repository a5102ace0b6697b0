#include "core/algebra/algebra.h"
#include "core/algebra/refined_solve.h"
#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/dense_fallback.h"
#include "core/model/noise.h"
#include "core/model/one_kernel.h"
#include "core/model/parts.h"
#include "core/model/prior_costs.h"
#include "core/model/variables.h"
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

// For noise that is a number or an array.
Solution SolveWhole(Resources& resources, const Prior& checked, const LinearSystem& system) {
  const Index size = checked.size();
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
    SystemParts parts(PriorSource(resources, model), AsValues(resources, system.noise));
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

// NOLINTBEGIN(misc-no-recursion): as deep as blocks nest.

// Under independent noise each block is a system of its own, with its own best solver.
Solution SolveBlocks(Resources& resources, const Prior& model, const LinearSystem& system) {
  const Matrix rhs = system.rhs ? system.rhs->ToMatrix() : Matrix(model.size(), 0);
  RequireFinite("rhs", rhs);
  const std::vector<std::string> warnings = resources.report().warnings;
  Solution whole = {.x = Matrix(rhs.rows(), rhs.cols()), .residual = 0, .error_estimate = 0};
  Route route = {"each part on its own", {}};
  Report largest;
  std::size_t bytes = 0;
  for (const Member& block : MembersOf(model)) {
    LinearSystem own = system;
    if (system.rhs) own.rhs = Matrix(rhs.middleRows(block.first, block.size()));
    if (system.noise.array) {
      own.noise = Matrix(system.noise.array->AsVector().segment(block.first, block.size()));
    }
    try {
      const Solution part = block.Blamed([&] { return Solve(resources, block.prior, own); });
      whole.x.middleRows(block.first, block.size()) = part.x;
      whole.residual = std::max(whole.residual, part.residual);
      whole.error_estimate = std::max(whole.error_estimate, part.error_estimate);
      whole.iterations = std::max(whole.iterations, part.iterations);
      whole.direct = whole.direct && part.direct;
      if (part.log_determinant) {
        whole.log_determinant = whole.log_determinant.value_or(0) + *part.log_determinant;
      }
      bytes += resources.report().bytes;
      if (resources.report().bytes < largest.bytes) continue;
      largest = resources.report();
      whole.preconditioner = part.preconditioner;
    } catch (const Explained& explained) {
      route.cost = route.cost + explained.route.cost;
    }
  }
  if (resources.explains()) throw Explained(route);
  resources.SetWarnings(warnings);
  resources.Conclude(largest.method, bytes, whole.error_estimate, model.tolerance);
  return whole;
}

}  // namespace

Solution Solve(Resources& resources, const Prior& prior, const LinearSystem& system) {
  Prior checked = Checked(prior, kAlgebraTolerance);
  const Index size = checked.size();
  RequireIn("rhs", system.rhs || system.log_determinant,
            "not given; a solve needs one, unless it is for the log-determinant alone");
  CheckNoise(system.noise, size, UnknownUnit(checked));
  if (system.rhs) CheckVectors("rhs", *system.rhs, checked);
  LinearSystem plain = system;
  if (system.noise.covariance) {
    const double tolerance = checked.tolerance;
    checked =
        Checked({.source = Parts::Sum({checked, *system.noise.covariance}), .tolerance = tolerance},
                tolerance);
    plain.noise = {};
  }
  if (checked.parts() && !checked.parts()->is_sum() && !plain.noise.is_matrix()) {
    return SolveBlocks(resources, checked, plain);
  }
  // One term of several variables has the quicker solvers of a product.
  const bool pairs = checked.parts() && !VariablesOf(checked).empty();
  return SolveWhole(resources,
                    AsOneKernel(pairs ? Paired(resources, checked) : checked).value_or(checked),
                    plain);
}

// NOLINTEND(misc-no-recursion)

}  // namespace hcov
