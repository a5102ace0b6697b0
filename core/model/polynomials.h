#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// For a degree from -1, for none, to 2.
Index PolynomialTerms(Index dimension, int degree);

/// The basis of Drift::Polynomial for the points `frame`, evaluated at `coordinates`.
Matrix PolynomialBasis(const Matrix& frame, int degree, const Matrix& coordinates);

}  // namespace hcov
