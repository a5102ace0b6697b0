#include "core/solver/sparse_determinant.h"

#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/random.h"
#include "core/solver/inverse_cholesky.h"

namespace hcov {
namespace {

// With B = Uᵀ A U, log det A = log det (U Uᵀ)⁻¹ + tr log B. The diagonal of B is 1, so tr log B is
// the trace of f(B) = log B − (B − I), which is of second order in what U gets wrong. For random
// signs z, zᵀ f(B) z has that mean, and a variance of at most 2 tr f(B)².

constexpr Index kBlock = 16;
constexpr Index kWidestBlock = 64;
constexpr double kMostProbes = 1000;
constexpr Index kMostSteps = 40;
constexpr Index kFirstNeighbours = 192;
// Standard errors in the estimate of the error.
constexpr double kMargin = 4.5;
// Of the allowed error; the probes have the rest.
constexpr double kQuadratureShare = 0.1;
// The probes needed fall about as this power of the neighbours.
constexpr double kConvergence = 3.5;
// The flops that a point takes in a build, over the square of its neighbours, and in a probe.
constexpr double kBuildFlops = 10;
constexpr double kProbeFlops = 1.3e5;

// Sums over the probes so far.
struct Sums {
  double probes = 0;
  double values = 0;   // zᵀ f(B) z
  double squares = 0;  // zᵀ f(B)² z
  double changes = 0;  // What the last step of Lanczos added to the values.

  double ProbesFor(double error) const {
    return 2 * squares / probes * std::pow(kMargin / error, 2);
  }
  double Error() const { return (kMargin * std::sqrt(2 * squares) + std::abs(changes)) / probes; }
};

// Gauss quadrature from the tridiagonal matrices of Lanczos, which have a column each here.
Sums Integrate(ConstMatrixRef diagonals, ConstMatrixRef neighbours, double squared_norm) {
  const Index steps = diagonals.rows();
  Sums sums = {.probes = static_cast<double>(diagonals.cols())};
  for (Index j = 0; j < diagonals.cols(); ++j) {
    Matrix vectors = diagonals.col(j).asDiagonal();
    for (Index i = 1; i < steps; ++i) vectors(i, i - 1) = neighbours(i - 1, j);
    const Eigen::ArrayXd nodes = DecomposeSymmetric(vectors);
    const Eigen::ArrayXd weights = squared_norm * vectors.row(0).transpose().array().square();
    const Eigen::ArrayXd f = nodes.log() - (nodes - 1);
    sums.values += (weights * f).sum();
    sums.squares += (weights * f.square()).sum();
  }
  return sums;
}

// The diagonal entry that would come next is near 1. With it a rule gains one degree, and what that
// changes is more than the error that is left.
void AddProbes(const LinearMap& whitened, Index size, Index count, double allowed, Sums& sums) {
  const auto squared_norm = static_cast<double>(size);
  Random random(300 + static_cast<std::uint64_t>(sums.probes));
  Matrix current(size, count);
  for (double& value : current.reshaped()) value = (random.Bits() & 1) != 0 ? 1 : -1;
  current /= std::sqrt(squared_norm);
  Matrix previous;
  Matrix diagonals = Matrix::Ones(kMostSteps + 1, count);
  Matrix neighbours(kMostSteps, count);
  Sums block;
  for (Index step = 0; step < kMostSteps; ++step) {
    Matrix next = whitened(current);
    ParallelFor(count, [&](Index j) {
      if (step > 0) next.col(j) -= neighbours(step - 1, j) * previous.col(j);
      diagonals(step, j) = next.col(j).dot(current.col(j));
      next.col(j) -= diagonals(step, j) * current.col(j);
      neighbours(step, j) = next.col(j).norm();
      if (neighbours(step, j) > 0) next.col(j) /= neighbours(step, j);
    });
    previous = std::exchange(current, std::move(next));
    block = Integrate(diagonals.topRows(step + 2), neighbours, squared_norm);
    block.changes =
        block.values - Integrate(diagonals.topRows(step + 1), neighbours, squared_norm).values;
    const bool is_hopeless = block.ProbesFor(allowed) > kMostProbes;
    if (step > 0 &&
        (is_hopeless || std::abs(block.changes) <= kQuadratureShare * allowed * block.probes))
      break;
  }
  sums = {sums.probes + block.probes, sums.values + block.values, sums.squares + block.squares,
          sums.changes + block.changes};
}

}  // namespace

CheckedInverse EstimateDeterminant(const KernelSystem& system, const LinearMap& matrix,
                                   double allowed, double most_flops, const Context& context) {
  const auto size = static_cast<double>(system.size());
  const Context quiet = context.Quiet();
  for (Index neighbours = kFirstNeighbours;;) {
    std::shared_ptr<const SparseInverse> factor =
        BuildInverseCholesky(system, context, nullptr, neighbours);
    const LinearMap whitened = [&](ConstMatrixRef z) {
      return factor->ApplyTransposed(matrix(factor->ApplyFactor(z, quiet)), quiet);
    };
    Sums sums;
    AddProbes(whitened, system.size(), kBlock, allowed, sums);
    const double needed = sums.ProbesFor((1 - kQuadratureShare) * allowed);
    if (!std::isfinite(needed)) return {};

    // The cheapest way on: more probes, or fewer of them after a larger build.
    double least = needed > kMostProbes ? HUGE_VAL : size * kProbeFlops * (needed - kBlock);
    Index best = neighbours;
    for (Index more = neighbours + kFirstNeighbours; more <= kMostNeighbours;
         more += kFirstNeighbours) {
      const auto wide = static_cast<double>(more);
      const double probes = needed * std::pow(static_cast<double>(neighbours) / wide, kConvergence);
      const double flops = size * (kBuildFlops * wide * wide + kProbeFlops * (probes + kBlock));
      const bool fits = context.memory_limit == 0 ||
                        16 * size * wide <= static_cast<double>(context.memory_limit);
      if (flops >= least || !fits) continue;
      least = flops;
      best = more;
    }
    if (least > most_flops) return {};
    if (best > std::exchange(neighbours, best)) continue;

    while (sums.Error() > allowed) {
      if (size * kProbeFlops * sums.probes > 2 * most_flops) return {};
      context.Report("checking", std::pow(allowed / sums.Error(), 2));
      const double more = sums.ProbesFor((1 - kQuadratureShare) * allowed) - sums.probes;
      AddProbes(whitened, system.size(),
                RoundUp(static_cast<Index>(std::clamp<double>(more, 4, kWidestBlock)), 4), allowed,
                sums);
    }
    const double rest = sums.values / sums.probes;
    if (!std::isfinite(rest)) return {};
    const double log_determinant = factor->LogDeterminant() + rest;
    return {std::move(factor), std::sqrt(2 * std::abs(rest) / size), log_determinant, sums.Error()};
  }
}

}  // namespace hcov
