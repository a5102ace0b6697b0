#include "core/geometry/polynomials.h"

namespace hcov {

Index PolynomialTerms(Index dimension, int degree) {
  if (degree <= 0) return degree < 0 ? 0 : 1;
  return degree == 1 ? dimension + 1 : (dimension + 1) * (dimension + 2) / 2;
}

Matrix PolynomialBasis(const Matrix& frame, int degree, const Matrix& coordinates) {
  const Index axes = degree > 0 ? frame.cols() : 0;
  Matrix basis = Matrix::Ones(coordinates.rows(), PolynomialTerms(axes, degree));
  for (Index a = 0; a < axes; ++a) {
    const AxisFrame axis(frame.col(a));
    basis.col(1 + a) = (coordinates.col(a).array() - axis.centre) / axis.radius;
  }
  Index term = 1 + axes;
  for (Index a = 1; degree == 2 && a <= axes; ++a) {
    for (Index b = a; b <= axes; ++b) basis.col(term++) = basis.col(a).cwiseProduct(basis.col(b));
  }
  return basis;
}

}  // namespace hcov
