#include "core/base/symmetric.h"

#include <utility>

#include "core/base/linalg.h"
#include "core/base/memory.h"

namespace hcov {

void MirrorLower(MatrixRef square) {
  ForMirroredPairs(square, [](const double& lower, double& upper) { upper = lower; });
}

void TransposeSquare(MatrixRef square) {
  ForMirroredPairs(square, [](double& lower, double& upper) { std::swap(lower, upper); });
}

void Symmetrize(MatrixRef square) {
  ForMirroredPairs(square,
                   [](double& lower, double& upper) { lower = upper = 0.5 * (lower + upper); });
}

double ScaleSymmetric(MatrixRef a, const Vector& scales) {
  Vector sums(a.cols());
  ParallelPieces(a.cols(), 256, [&](Index first, Index count) {
    for (Index j = first; j < first + count; ++j) {
      a.col(j).array() *= scales[j] * scales.array();
      sums[j] = a.col(j).lpNorm<1>();
    }
  });
  return a.size() == 0 ? 0 : sums.maxCoeff();
}

bool TryCholesky(MatrixRef a, const Context& context) {
  const Vector diagonal = a.diagonal();
  if (FactorCholesky(a, context)) return true;
  ForMirroredPairs(a, [](double& lower, const double& upper) { lower = upper; });
  a.diagonal() = diagonal;
  return false;
}

// A block of columns, from the diagonal down, rests on the factor from there on alone.
Matrix InvertFromCholesky(ConstMatrixRef lower, const Context& context) {
  const Index n = lower.rows();
  Matrix inverse = LargeMatrix(n, n);
  ParallelPieces(n, 192, [&](Index first, Index count) {
    auto block = inverse.block(first, first, n - first, count);
    block.setIdentity();
    for (const Transpose transpose : {Transpose::kNo, Transpose::kYes}) {
      SolveLower(lower.bottomRightCorner(n - first, n - first), transpose, block, context);
    }
  });
  MirrorLower(inverse);
  return inverse;
}

}  // namespace hcov
