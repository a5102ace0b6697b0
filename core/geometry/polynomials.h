#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// u = (x − centre) / radius lies in [−1, 1].
struct AxisFrame {
  explicit AxisFrame(ConstVectorRef x)
      : centre((x.maxCoeff() + x.minCoeff()) / 2),
        radius(x.maxCoeff() > centre ? x.maxCoeff() - centre : 1) {}

  double centre;
  double radius;
};

/// For a degree from -1, for none, to 2.
Index PolynomialTerms(Index dimension, int degree);

/// The basis of Drift::Polynomial for the points `frame`, evaluated at `coordinates`.
Matrix PolynomialBasis(const Matrix& frame, int degree, const Matrix& coordinates);

}  // namespace hcov
