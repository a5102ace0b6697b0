#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/geometry/cluster_tree.h"
#include "core/kernel/smoothness.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "core/solver/dense_factor.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

constexpr Index kLargestAutoDense = 2500;
// Beyond 3 dimensions little compresses, so dense holds out for longer.
constexpr Index kLargestDenseInManyDimensions = 20'000;

Vector SquaredDistances(ConstMatrixRef points, const Vector& centre) {
  Vector squared = Vector::Zero(points.rows());
  for (Index a = 0; a < points.cols(); ++a) {
    squared.array() += (points.col(a).array() - centre[a]).square();
  }
  return squared;
}

Indices Nearest(const Matrix& points, Index centre, Index count) {
  constexpr Index kPiece = 2048;
  std::vector<std::pair<double, Index>> heap;
  for (Index first = 0; first < points.rows(); first += kPiece) {
    const Vector squared = SquaredDistances(
        points.middleRows(first, std::min(kPiece, points.rows() - first)), points.row(centre));
    for (Index i = 0; i < squared.size(); ++i) {
      if (std::ssize(heap) == count) {
        if (squared[i] >= heap.front().first) continue;
        std::pop_heap(heap.begin(), heap.end());
        heap.pop_back();
      }
      heap.emplace_back(squared[i], first + i);
      std::push_heap(heap.begin(), heap.end());
    }
  }
  Indices nearest;
  for (const auto& entry : heap) nearest.push_back(entry.second);
  return nearest;
}

// On a curve, 16 times the points reach 16 times as far; in the plane, 4 times.
bool LiesOnCurve(const Matrix& points) {
  if (points.cols() == 1) return true;
  Random random(6);
  const Matrix sample = points(SpreadSample(points.rows(), 2048, random), Eigen::all);
  if (sample.rows() < 2048) return false;
  int curve_like = 0;
  for (const Index centre : SpreadSample(sample.rows(), 16, random)) {
    Vector squared = SquaredDistances(sample, sample.row(centre));
    std::sort(squared.begin(), squared.end());
    if (squared[256] > 64 * squared[16] && squared[1024] > 64 * squared[64]) ++curve_like;
  }
  return curve_like >= 14;
}

void CheckRepeatsHaveNoise(const KernelSystem& system) {
  std::vector<Indices> repeats = NoiseFreeRepeats(system);
  if (repeats.empty()) return;
  for (Index& row : repeats.front()) ++row;
  Fail(ErrorCode::kInvalidArgument,
       "points: rows {} coincide and have no noise, so the matrix is singular; merge them, or "
       "give them a noise variance",
       fmt::join(repeats.front(), ", "));
}

Inverse FactorizationFor(Method method, const KernelSystem& system, bool on_curve) {
  const bool many_dimensions = system.kernel->frame_points().cols() > 3;
  if (method == Method::kDense) return Inverse::kDense;
  if (method == Method::kHodlr) return Inverse::kHodlr;
  if (method == Method::kHss) return Inverse::kWeakSkeleton;
  if (many_dimensions) {
    return system.size() <= kLargestDenseInManyDimensions ? Inverse::kDense : Inverse::kHodlr;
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

double TypicalEigenvalue(const KernelSystem& system) {
  Random random(5);
  const Indices centres = SpreadSample(system.size(), 8, random);
  Vector mean_squares(std::ssize(centres));
  ParallelFor(std::ssize(centres), [&](Index i) {
    const Indices near = Nearest(system.kernel->frame_points(), centres[i], 64);
    Matrix block = system.Block(near, near);
    const double norm = OneNorm(block);
    try {
      if (system.semidefinite) FactorDense(block, {});
    } catch (const Error&) {
      FailAsSingular(system);  // The remedy must suit the whole matrix.
    }
    // A block of an indefinite matrix may be singular where the whole is not.
    const double floor = (system.semidefinite ? 1e-16 : 1e-10) * (norm > 0 ? norm : 1);
    mean_squares[i] = DecomposeSymmetric(block).array().abs().max(floor).inverse().square().mean();
  });
  return 1 / std::sqrt(mean_squares.mean());
}

std::vector<Indices> NoiseFreeRepeats(const KernelSystem& system) {
  constexpr std::size_t kMostSets = 10;
  constexpr std::size_t kMostRows = 20;
  if ((system.noise.array() == 0).count() < 2) return {};
  const ClusterTree tree(system.kernel->frame_points(), 32);
  std::vector<Indices> repeats;
  for (Index point = 0; tree.has_copies() && point < tree.points().rows(); ++point) {
    Indices rows;
    for (const Index row : tree.Originals(point, 1)) {
      if (system.noise[row] == 0 && rows.size() < kMostRows) rows.push_back(row);
    }
    if (rows.size() > 1) repeats.push_back(std::move(rows));
  }
  std::sort(repeats.begin(), repeats.end());
  repeats.resize(std::min(repeats.size(), kMostSets));
  return repeats;
}

SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options) {
  CheckTolerance(options.tolerance);
  problem.noise.CheckSize(size);
  Require(!options.log_determinant || options.solver != Solver::kIterative,
          "solver: iterative; a log-determinant needs the solver direct or auto");
  if (problem.kernel == nullptr) return PlanUnstructured({}, options);

  SolvePlan plan = {.method = options.method};
  if (plan.method == Method::kAuto) {
    plan.method =
        size <= kLargestAutoDense ? Method::kDense : ChooseMethod(*problem.points, *problem.kernel);
  }
  const KernelSystem system = SystemOf(problem);
  if (!problem.noise.is_full()) CheckRepeatsHaveNoise(system);
  plan.typical_eigenvalue = TypicalEigenvalue(system);
  plan.row_norm = system.kernel->TypicalRowNorm() * system.factors.cwiseAbs2().mean();
  if (problem.noise.is_full()) return PlanUnstructured(plan, options);

  const Matrix& points = system.kernel->frame_points();
  const bool chosen = options.method != Method::kAuto;
  const bool on_curve = plan.on_curve = LiesOnCurve(points);
  const bool small = size <= kLargestAutoDense && !chosen;
  plan.inverse = FactorizationFor(small ? Method::kDense : options.method, system, on_curve);

  // Near neighbours screen the rest only under a rough kernel. In a volume, factoring costs so much
  // that they are worth a try under any.
  const bool in_volume = problem.points->dimension() >= 3 && !on_curve;
  const bool screens = system.semidefinite && (in_volume || Smoothness(*problem.kernel) <= 1.5);
  const bool factors_cheaply = small || on_curve || options.method == Method::kDense ||
                               options.method == Method::kHodlr || options.method == Method::kHss;
  plan.direct = options.solver == Solver::kAuto
                    ? options.log_determinant || factors_cheaply || !screens ||
                          right_hand_sides > (in_volume ? 256 : 8)
                    : options.solver == Solver::kDirect;
  if (!plan.direct && screens) {
    plan.fallback = plan.inverse;
    plan.inverse = Inverse::kInverseCholesky;
  }
  return plan;
}

}  // namespace hcov
