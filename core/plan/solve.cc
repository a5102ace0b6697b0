#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/geometry/cluster_tree.h"
#include "core/kernel/smoothness.h"
#include "core/operator/build.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"
#include "core/solver/dense_factor.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

// On a curve, 16 times the points reach 16 times as far; in the plane, 4 times.
bool LiesOnCurve(const Matrix& points) {
  if (points.cols() == 1) return true;
  Random random(6);
  const Matrix sample = points(SpreadSample(points.rows(), 2048, random), Eigen::all);
  if (sample.rows() < 2048) return false;
  int curve_like = 0;
  for (const Index centre : SpreadSample(sample.rows(), 16, random)) {
    Vector squared = (sample.rowwise() - sample.row(centre)).rowwise().squaredNorm();
    std::sort(squared.begin(), squared.end());
    if (squared[256] > 64 * squared[16] && squared[1024] > 64 * squared[64]) ++curve_like;
  }
  return curve_like >= 14;
}

void CheckRepeatsHaveNoise(const KernelSystem& system) {
  std::vector<Indices> repeats = NoiseFreeRepeats(system);
  if (repeats.empty()) return;
  for (Index& row : repeats.front()) ++row;
  FailIn("points", ErrorCode::kInvalidArgument,
         "rows {} coincide and have no noise, so the matrix is singular; merge them, or "
         "give them a noise variance",
         fmt::join(repeats.front(), ", "));
}

Inverse FactorizationFor(Method method, const KernelSystem& system, bool on_curve) {
  const bool many_dimensions = system.kernel->frame_points().cols() > 3;
  if (method == Method::kDense) return Inverse::kDense;
  if (method == Method::kHodlr) return Inverse::kHodlr;
  if (method == Method::kHss) return Inverse::kWeakSkeleton;
  // Beyond 3 dimensions little compresses, so dense holds out for longer.
  if (many_dimensions) {
    return system.size() <= kLargestDense ? Inverse::kDense : Inverse::kHodlr;
  }
  return on_curve && method != Method::kH2 ? Inverse::kWeakSkeleton : Inverse::kStrongSkeleton;
}

// Without a kernel, or with noise that ties distant points together, geometry is of no help.
SolvePlan PlanUnstructured(SolvePlan plan, const SolveOptions& options) {
  plan.direct = options.solver != Solver::kIterative;
  plan.inverse = plan.direct ? Inverse::kDense : Inverse::kDiagonal;
  return plan;
}

}  // namespace

SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options) {
  CheckTolerance(options.tolerance);
  problem.noise.CheckSize(size);
  RequireIn("solver", !options.log_determinant || options.solver != Solver::kIterative,
            "iterative; a log-determinant needs the solver direct or auto");
  if (problem.kernel == nullptr) return PlanUnstructured({}, options);

  SolvePlan plan = {.method = options.method};
  if (plan.method == Method::kAuto) {
    plan.method = size <= kLargestDenseSolve ? Method::kDense
                                             : ChooseMethod(*problem.points, *problem.kernel);
  }
  const KernelSystem system = SystemOf(problem);
  if (!problem.noise.is_full()) CheckRepeatsHaveNoise(system);
  plan.typical_eigenvalue = TypicalEigenvalue(system);
  plan.row_norm = system.kernel->TypicalRowNorm() * system.factors.cwiseAbs2().mean();
  if (problem.noise.is_full()) return PlanUnstructured(plan, options);

  const Matrix& points = system.kernel->frame_points();
  const bool chosen = options.method != Method::kAuto;
  const bool on_curve = plan.on_curve = LiesOnCurve(points);
  const bool small = size <= kLargestDenseSolve && !chosen;
  plan.inverse = FactorizationFor(small ? Method::kDense : options.method, system, on_curve);

  // Near neighbours screen the rest only under a rough kernel. In a volume, factoring costs so much
  // that they are worth a try under any.
  const bool in_volume = problem.points->dimension() >= 3 && !on_curve;
  const bool screens = system.semidefinite && (in_volume || Smoothness(*problem.kernel) <= 1.5);
  const bool factors_cheaply = small || on_curve || options.method == Method::kDense ||
                               options.method == Method::kHodlr || options.method == Method::kHss;
  plan.direct =
      options.solver == Solver::kAuto
          ? options.log_determinant || factors_cheaply || !screens ||
                right_hand_sides > (in_volume ? kMostIteratedColumnsInVolume : kMostIteratedColumns)
          : options.solver == Solver::kDirect;
  if (!plan.direct && screens) {
    plan.fallback = plan.inverse;
    plan.inverse = Inverse::kInverseCholesky;
  }
  return plan;
}

}  // namespace hcov
