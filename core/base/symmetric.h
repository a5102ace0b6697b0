#pragma once

#include <algorithm>

#include "core/base/parallel.h"
#include "hcov/detail/context.h"

namespace hcov {

// Large symmetric matrices, in place and threaded.

/// Calls body(lower, upper) for each entry below the diagonal of a square matrix and its mirror
/// image, and for each entry on it with itself.
template <typename Body>
void ForMirroredPairs(MatrixRef square, const Body& body) {
  constexpr Index kTile = 32;
  ParallelPieces(square.cols(), kTile, [&](Index first, Index count) {
    for (Index i = first; i < square.rows(); ++i) {
      for (Index j = first; j < std::min(i + 1, first + count); ++j)
        body(square(i, j), square(j, i));
    }
  });
}

void MirrorLower(MatrixRef square);
void TransposeSquare(MatrixRef square);
/// a = (a + aᵀ) / 2.
void Symmetrize(MatrixRef square);

/// a = diag(scales) a diag(scales). Returns the 1-norm of that.
double ScaleSymmetric(MatrixRef a, const Vector& scales);

/// As FactorCholesky for a matrix that has both its triangles, but a failure leaves it as it was.
[[nodiscard]] bool TryCholesky(MatrixRef a, const Context& context);

/// (L Lᵀ)⁻¹, for the lower triangle of `lower`.
Matrix InvertFromCholesky(ConstMatrixRef lower, const Context& context);

}  // namespace hcov
