#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// The matrix left * rightᵀ.
struct LowRank {
  Matrix left;
  Matrix right;

  Index rank() const { return left.cols(); }
  std::size_t bytes() const { return BytesOf(left) + BytesOf(right); }
};

/// The least rank within `tolerance` in the Frobenius norm, by QR of both factors and an SVD.
LowRank Recompress(LowRank matrix, double tolerance);

}  // namespace hcov
