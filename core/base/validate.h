#pragma once

#include <string_view>

#include "hcov/detail/matrix.h"

namespace hcov {

bool AreFinite(ConstMatrixRef values);

/// Refuses NaN and infinity, naming the field and the row.
void RequireFinite(std::string_view field, ConstMatrixRef values);

/// Throws kNumerical if a result has overflowed, or is not a number.
void RequireFiniteResult(ConstMatrixRef values);

/// Refuses a tolerance outside (0, 1).
void CheckTolerance(double tolerance);

/// Refuses a matrix that is not square, finite and symmetric to the digits of a text file, and
/// returns it exactly symmetric.
Matrix RequireSymmetric(std::string_view field, Matrix matrix);

}  // namespace hcov
