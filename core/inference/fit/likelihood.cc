#include "core/inference/fit/likelihood.h"

#include <cmath>
#include <numbers>

#include "core/base/linalg.h"

namespace hcov {

double Evaluation::Value(double degrees, double scale) const {
  return -(degrees * std::log(2 * std::numbers::pi * scale) + log_determinant + quadratic / scale) /
         2;
}

void Room::Need(double bytes) {
  if (bytes <= bytes_) return;
  held_.reset();
  held_ = reserve_(base_ + bytes);
  bytes_ = bytes;
}

Evaluation Restrict(double log_determinant, const Matrix& gram) {
  const Index terms = gram.rows() - 1;
  Evaluation evaluation = {.log_determinant = log_determinant, .quadratic = gram(terms, terms)};
  if (terms > 0) {
    const IndefiniteFactor factor(gram.topLeftCorner(terms, terms));
    Matrix coefficients = gram.topRightCorner(terms, 1);
    factor.Solve(coefficients);
    evaluation.log_determinant += factor.LogDeterminant();
    evaluation.quadratic -= coefficients.col(0).dot(gram.col(terms).head(terms));
  }
  if (!(evaluation.quadratic > 0) || !std::isfinite(evaluation.log_determinant)) {
    Fail(ErrorCode::kNumerical,
         "the matrix is numerically singular; add noise, or choose a rougher kernel");
  }
  return evaluation;
}

}  // namespace hcov
