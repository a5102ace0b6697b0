#include "core/base/validate.h"

#include <atomic>
#include <cmath>

#include "core/base/error.h"
#include "core/base/parallel.h"

namespace hcov {

bool AreFinite(ConstMatrixRef values) {
  // A sum is several times faster than a test of each value, and is finite unless it overflows.
  const auto is_finite = [](ConstMatrixRef part) {
    return std::isfinite(part.sum()) || part.allFinite();
  };
  constexpr Index kRowsInPiece = 1 << 15;
  if (values.rows() <= kRowsInPiece) return is_finite(values);
  std::atomic<bool> finite = true;
  ParallelPieces(values.rows(), kRowsInPiece, [&](Index begin, Index count) {
    if (!is_finite(values.middleRows(begin, count))) finite = false;
  });
  return finite;
}

void RequireFinite(std::string_view field, ConstMatrixRef values) {
  if (AreFinite(values)) return;
  for (Index i = 0; i < values.rows(); ++i) {
    for (Index j = 0; j < values.cols(); ++j) {
      RequireIn(field, std::isfinite(values(i, j)),
                "{} in row {}, column {}; values must be finite", values(i, j), i + 1, j + 1);
    }
  }
}

void RequireFiniteResult(ConstMatrixRef values) {
  if (AreFinite(values)) return;
  Fail(ErrorCode::kNumerical,
       "the answer overflows double precision; rescale the data, the scale or the kernel's "
       "variance");
}

void CheckTolerance(double tolerance) {
  RequireIn("tolerance", tolerance > 0 && tolerance < 1, "{}; it must lie between 0 and 1",
            tolerance);
}

Matrix RequireSymmetric(std::string_view field, Matrix matrix) {
  RequireIn(field, matrix.rows() == matrix.cols() && matrix.size() > 0,
            "{} rows and {} columns; it must be square and not empty", matrix.rows(),
            matrix.cols());
  RequireFinite(field, matrix);
  for (Index j = 0; j < matrix.cols(); ++j) {
    for (Index i = 0; i < j; ++i) {
      const double upper = matrix(i, j);
      const double lower = matrix(j, i);
      const double size = std::abs(upper) + std::sqrt(std::abs(matrix(i, i) * matrix(j, j)));
      RequireIn(field, std::abs(upper - lower) <= 1e-10 * size,
                "{} in row {}, column {} but {} in row {}, column {}; it must be symmetric", upper,
                i + 1, j + 1, lower, j + 1, i + 1);
      matrix(i, j) = matrix(j, i) = 0.5 * (upper + lower);
    }
  }
  return matrix;
}

}  // namespace hcov
