#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/plan/costs.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

void CheckRepeatsHaveNoise(const KernelSystem& system) {
  std::vector<Indices> repeats = NoiseFreeRepeats(system);
  if (repeats.empty()) return;
  for (Index& row : repeats.front()) ++row;
  FailIn("points", ErrorCode::kInvalidArgument,
         "rows {} coincide and have no noise, so the matrix is singular; merge them, or "
         "give them a noise variance",
         fmt::join(repeats.front(), ", "));
}

// Steps with an inverse Cholesky factor, and the flops for each point of its build and of a step.
constexpr double kUsualSteps = 14;
constexpr double kSparseBuildFlops = 2.5e5;
constexpr double kSparseStepFlops = 6e3;
// Likewise for all that gives a log-determinant but the products, and for their columns.
constexpr double kWideFlops = 1.3e7;
constexpr double kWideColumns = 150;
// The columns that the probes and the checks of a local variance take.
constexpr double kLocalColumns = 100;

// One way to do the job.
struct Candidate {
  Inverse inverse = Inverse::kDense;
  Method method = Method::kDense;
  Cost cost = {HUGE_VAL, 0};
};

class Planner {
 public:
  Planner(const SolveProblem& problem, const KernelSystem& system, const SolvePlan& plan,
          Index right_hand_sides, const SolveOptions& options, std::size_t memory_limit)
      : problem_(problem),
        options_(options),
        layout_(*problem.points, *problem.kernel),
        columns_(static_cast<double>(right_hand_sides)),
        targets_(static_cast<double>(options.variance_targets)),
        memory_(memory_limit > 0 ? static_cast<double>(memory_limit) : HUGE_VAL),
        method_(plan.method),
        operator_tolerance_(RoundToDecade(options.tolerance * plan.typical_eigenvalue /
                                          std::max(plan.row_norm, plan.typical_eigenvalue))),
        quality_(std::min(1e-4, targets_ > 0 ? options.tolerance : 1)),
        rank_ratio_(
            MeasureRankRatio(system, layout_.dimension, quality_ * plan.typical_eigenvalue)),
        variance_(
            FlopsOfVariance(layout_, std::max(targets_, 1.0), options.tolerance, rank_ratio_)) {}

  const Layout& layout() const { return layout_; }

  Candidate Factored() const {
    const double n = layout_.size;
    Candidate dense = With(Inverse::kDense, CostOfDenseFactor(n), 3, columns_);
    dense.cost.flops += 4 * n * n * columns_ + targets_ * variance_.dense;
    Candidate compressed = With(
        CompressedKind(), CostOfCompressedFactor(layout_, quality_, rank_ratio_), 4, columns_ + 1);
    compressed.cost.flops += compressed.cost.bytes * columns_ + targets_ * variance_.compressed;
    if (options_.method != Method::kAuto)
      return options_.method == Method::kDense ? dense : compressed;
    // Beyond 3 dimensions little compresses, so dense holds out for longer.
    if (n <= kLargestDenseSolve || (layout_.dimension > 3 && n <= kLargestDense)) return dense;
    return n <= kLargestPlannedDense && dense.cost.bytes <= memory_ &&
                   dense.cost.flops < compressed.cost.flops
               ? dense
               : compressed;
  }

  Candidate Iterated() const {
    const double n = layout_.size;
    const double steps = kUsualSteps * std::clamp(layout_.smoothness / 1.5, 1.0, 2.5);
    Candidate sparse = With(Inverse::kInverseCholesky, {n * kSparseBuildFlops, 1000 * n}, steps,
                            columns_ + (targets_ > 0 ? kLocalColumns / kUsualSteps : 0));
    sparse.cost.flops +=
        steps * n * kSparseStepFlops * (1 + columns_ / 4) + targets_ * variance_.local;
    if (!options_.log_determinant) return sparse;
    return With(Inverse::kWideInverseCholesky, {n * kWideFlops, 10'000 * n}, 12,
                columns_ / 2 + kWideColumns / 12);
  }

 private:
  Inverse CompressedKind() const {
    if (options_.method == Method::kHodlr) return Inverse::kHodlr;
    if (options_.method == Method::kHss) return Inverse::kWeakSkeleton;
    if (problem_.points->dimension() > 3) return Inverse::kHodlr;
    // Within a kernel's range, touching cells see each other with a high rank.
    const bool suits_weak = layout_.dimension == 1 && layout_.reach == 1;
    return suits_weak && options_.method != Method::kH2 ? Inverse::kWeakSkeleton
                                                        : Inverse::kStrongSkeleton;
  }

  // An inverse, with the format that makes so many products with it cheapest.
  Candidate With(Inverse inverse, const Cost& own, double passes, double columns) const {
    const double looser = options_.is_kriging && inverse == Inverse::kInverseCholesky ? 30 : 1;
    const auto in = [&](Method method) {
      const OperatorCost cost = CostOfOperator(layout_, method, looser * operator_tolerance_);
      return Candidate{inverse, method, own + cost.build + Cost{cost.Products(passes, columns), 0}};
    };
    const Candidate usual = in(method_);
    const Candidate dense = in(Method::kDense);
    return options_.method == Method::kAuto &&
                   dense.cost.flops + kNegligibleFlops < usual.cost.flops
               ? dense
               : usual;
  }

  const SolveProblem& problem_;
  const SolveOptions& options_;
  Layout layout_;
  double columns_;
  double targets_;
  double memory_;
  Method method_;
  double operator_tolerance_;
  double quality_;
  double rank_ratio_;
  VarianceFlops variance_;
};

// Without a kernel, or with noise that ties distant points together, geometry is of no help.
SolvePlan PlanUnstructured(SolvePlan plan, Index size, const SolveOptions& options) {
  plan.cost = CostOfDenseFactor(static_cast<double>(size));
  plan.direct = options.solver != Solver::kIterative;
  plan.inverse = plan.direct ? Inverse::kDense : Inverse::kDiagonal;
  return plan;
}

// Parts have no one geometry to factor by, but each unknown still has neighbours.
SolvePlan PlanForParts(Index size, const SolveOptions& options) {
  SolvePlan plan = PlanUnstructured({.method = options.method}, size, options);
  const bool iterates = options.solver == Solver::kAuto
                            ? !options.log_determinant && size > kLargestDenseOfParts
                            : options.solver == Solver::kIterative;
  if (!iterates) return plan;
  if (size <= kLargestDense) plan.fallback = Inverse::kDense;
  const auto n = static_cast<double>(size);
  plan.fallback_cost = std::exchange(plan.cost, {10 * n * kSparseBuildFlops, 6000 * n});
  plan.direct = false;
  plan.inverse = Inverse::kLinked;
  return plan;
}

}  // namespace

SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options, std::size_t memory_limit) {
  CheckTolerance(options.tolerance);
  problem.noise.CheckSize(size);
  RequireIn("solver", !options.log_determinant || options.solver != Solver::kIterative,
            "iterative; a log-determinant needs the solver direct or auto");
  if (problem.links) return PlanForParts(size, options);
  if (problem.kernel == nullptr) return PlanUnstructured({}, size, options);

  SolvePlan plan = {.method = options.method};
  if (plan.method == Method::kAuto) {
    plan.method = size <= kLargestDenseSolve ? Method::kDense
                                             : ChooseMethod(*problem.points, *problem.kernel);
  }
  const KernelSystem system = SystemOf(problem);
  if (!problem.noise.is_full()) CheckRepeatsHaveNoise(system);
  plan.typical_eigenvalue = TypicalEigenvalue(system);
  plan.row_norm = system.kernel->TypicalRowNorm() * system.factors.cwiseAbs2().mean();
  if (problem.noise.is_full()) return PlanUnstructured(plan, size, options);

  const Planner planner(problem, system, plan, right_hand_sides, options, memory_limit);
  const Layout& layout = planner.layout();
  const Candidate factored = planner.Factored();
  const Candidate iterated = planner.Iterated();
  plan.on_curve = layout.dimension == 1;

  // Near neighbours screen the rest only under a rough kernel. In a volume, or where the kernel
  // varies with place, factoring costs so much that they are worth a try under any.
  const auto dimension = static_cast<int>(problem.points->positions().cols());
  const bool is_covariance =
      problem.kernel->RequiredDriftDegree(dimension) && system.noise.minCoeff() >= 0;
  const bool screens =
      is_covariance && (layout.dimension >= 3 || layout.smoothness <= 1.5 || !layout.is_stationary);
  const bool is_asked_to_factor = options.method == Method::kDense ||
                                  options.method == Method::kHodlr ||
                                  options.method == Method::kHss;
  const bool is_quick = (plan.on_curve && !layout.is_creased) ||
                        (size <= kLargestDenseSolve && options.method == Method::kAuto &&
                         factored.cost.flops < iterated.cost.flops + 3 * kNegligibleFlops);
  bool may_iterate = screens && !is_asked_to_factor && !is_quick;
  if (options.log_determinant)
    may_iterate = may_iterate && system.semidefinite && !layout.is_creased;
  // Sites screen across the creases of a space-time kernel, but not across the edge of a range.
  if (options.variance_targets > 0 && (layout.is_stationary || layout.reach < 1))
    may_iterate = may_iterate && !layout.is_creased;
  const bool iterates = options.solver == Solver::kAuto
                            ? may_iterate && (iterated.cost.flops < factored.cost.flops)
                            : options.solver == Solver::kIterative;

  const Candidate& chosen = iterates && screens ? iterated : factored;
  plan.direct = !iterates || options.log_determinant;
  plan.inverse = chosen.inverse;
  plan.method = chosen.method;
  plan.cost = chosen.cost;
  if (iterates && screens) {
    plan.fallback = factored.inverse;
    plan.fallback_cost = factored.cost;
  }
  return plan;
}

std::string DescribePlan(const SolvePlan& plan) {
  const std::string_view name =
      plan.inverse == Inverse::kDense ? "dense" : InverseName(plan.inverse);
  return fmt::format("{} products, with {} {} {}", MethodName(plan.method),
                     plan.inverse == Inverse::kInverseCholesky ? "an" : "a", name,
                     plan.direct ? "factorization" : "preconditioner");
}

}  // namespace hcov
