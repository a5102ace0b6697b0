#include "core/operator/hierarchical/low_rank.h"

#include <array>

#include "core/base/linalg.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// Smaller factors are not worth a task each.
constexpr std::size_t kThreadedBytes = std::size_t{1} << 20;

// The leading columns of Q, times `top`.
Matrix Expand(const CompactQr& qr, const Matrix& top) {
  const Matrix mix = -(qr.t * (qr.y.topRows(top.rows()).transpose() * top));
  Matrix product = qr.y * mix;
  product.topRows(top.rows()) += top;
  return product;
}

}  // namespace

LowRank Recompress(LowRank matrix, double tolerance) {
  if (matrix.rank() == 0) return matrix;
  const Index sides_per_task = matrix.bytes() > kThreadedBytes ? 1 : 2;
  const auto for_both_sides = [&](const auto& body) {
    ParallelPieces(2, sides_per_task, [&](Index first, Index count) {
      for (Index side = first; side < first + count; ++side) body(side);
    });
  };
  const std::array factors = {&matrix.left, &matrix.right};
  std::array<CompactQr, 2> qr;
  for_both_sides([&](Index side) { qr.at(side) = FactorCompactQr(std::move(*factors.at(side))); });

  const Matrix core = qr[0].r * qr[1].r.transpose();
  const SingularValues svd = DecomposeSingular(core);
  Index rank = svd.values.size();
  for (double dropped = 0; rank > 0; --rank) {
    dropped += svd.values[rank - 1] * svd.values[rank - 1];
    if (dropped > tolerance * tolerance) break;
  }
  if (rank == 0) return {Matrix(qr[0].y.rows(), 0), Matrix(qr[1].y.rows(), 0)};
  const std::array<Matrix, 2> tops = {core * svd.right.leftCols(rank), svd.right.leftCols(rank)};
  for_both_sides([&](Index side) { *factors.at(side) = Expand(qr.at(side), tops.at(side)); });
  return matrix;
}

}  // namespace hcov
