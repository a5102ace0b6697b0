#pragma once

#include <algorithm>
#include <complex>

#define lapack_complex_float std::complex<float>
#define lapack_complex_double std::complex<double>
#include <lapacke.h>

#include <limits>

#include "core/base/error.h"
#include "hcov/detail/matrix.h"

// What the files that call LAPACK share.

namespace hcov::lapack {

inline constexpr Index kTile = 256;

inline int Int(Index value) { return static_cast<int>(value); }

/// LAPACK wants a leading dimension of at least 1, even for an empty matrix.
template <typename Dense>
int Stride(const Dense& a) {
  return Int(std::max<Index>(a.outerStride(), 1));
}

/// LAPACK's searches and iterations are undefined on NaN, and some then write out of bounds.
inline void RequireDecomposable(bool is_finite) {
  if (is_finite) return;
  Fail(ErrorCode::kNumerical,
       "a matrix has overflowed; rescale the points, the kernel, the noise or the data");
}

/// Refuses a workspace that LAPACK's 32-bit counts cannot hold.
inline Index Countable(double size, Index order) {
  if (size < 1 || size > std::numeric_limits<int>::max()) {
    Fail(ErrorCode::kResourceExhausted, "a dense matrix of order {} is too large to decompose",
         order);
  }
  return static_cast<Index>(size);
}

inline Vector Workspace(double size, Index order) { return Vector(Countable(size, order)); }

}  // namespace hcov::lapack
