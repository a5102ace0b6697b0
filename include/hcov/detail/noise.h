#pragma once

#include "hcov/detail/matrix.h"

namespace hcov {

/// The covariance of measurement errors, R.
class Noise {
 public:
  /// None.
  Noise() = default;
  /// These refuse values that are not finite, and a matrix that is not symmetric.
  static Noise Scalar(double variance);
  static Noise Diagonal(Vector variances);
  static Noise Full(Matrix covariance);

  bool is_scalar() const { return diagonal_.size() == 0; }
  bool is_full() const { return full_.size() > 0; }
  const Matrix& full() const { return full_; }

  /// Refuses noise that is not for `count` observations.
  void CheckSize(Index count) const;
  /// Refuses a negative variance, and a matrix that is not positive semidefinite.
  void CheckIsCovariance() const;

  /// The diagonal of R.
  Vector Variances(Index count) const;
  /// y += R * x.
  void AddProduct(ConstMatrixRef x, MatrixRef y) const;
  /// R, for the given observations only.
  Matrix Block(IndexSpan observations) const;

 private:
  double scalar_ = 0;
  Vector diagonal_;
  Matrix full_;
};

/// The positions of the observations that are not NaN. Refuses infinite ones.
Indices PresentObservations(ConstVectorRef observations);

}  // namespace hcov
