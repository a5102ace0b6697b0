#include "core/solver/system.h"

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/geometry/cluster_tree.h"
#include "core/solver/dense_factor.h"

namespace hcov {
namespace {

Vector SquaredDistances(ConstMatrixRef points, const Vector& centre) {
  Vector squared = Vector::Zero(points.rows());
  for (Index a = 0; a < points.cols(); ++a) {
    squared.array() += (points.col(a).array() - centre[a]).square();
  }
  return squared;
}

Indices Nearest(ConstMatrixRef points, Index centre, Index count) {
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

}  // namespace

RowMatrix KernelSystem::Block(IndexSpan rows, IndexSpan columns) const {
  RowMatrix block = kernel->Block(rows, columns);
  for (Index i = 0; i < block.rows(); ++i) {
    for (Index j = 0; j < block.cols(); ++j) {
      block(i, j) *= factors[rows[i]] * factors[columns[j]];
      if (rows[i] == columns[j]) block(i, j) += noise[rows[i]];
    }
  }
  return block;
}

void FailAsSingular(double norm) {
  Fail(ErrorCode::kNumerical,
       "the matrix is numerically singular: under this kernel some points follow from the others. "
       "Add a noise variance of at least {:.0e}, or choose a rougher kernel or a shorter length",
       norm > 0 ? 1e-11 * norm : 1e-11);
}

void FailAsSingular(const KernelSystem& system) {
  const Index row = system.size() / 2;
  const double row_sum =
      system.kernel->Block({&row, 1}, AllIndices(system.size())).cwiseAbs().sum();
  FailAsSingular(row_sum * system.factors.cwiseAbs2().maxCoeff());
}

double TypicalEigenvalue(const KernelSystem& system) {
  Random random(5);
  const Indices centres = SpreadSample(system.size(), 8, random);
  Vector mean_squares(std::ssize(centres));
  ParallelFor(std::ssize(centres), [&](Index i) {
    const Indices near = Nearest(system.kernel->places(), centres[i], 64);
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
  const ClusterTree tree = system.kernel->Tree(32);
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

}  // namespace hcov
