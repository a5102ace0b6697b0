#pragma once

#include <memory>

#include "hcov/detail/matrix.h"

namespace hcov {

class Covariance;

/// The covariance of measurement errors, R.
class Noise {
 public:
  /// None.
  Noise() = default;
  /// These refuse values that are not finite, and a matrix that is not symmetric.
  static Noise Scalar(double variance);
  static Noise Diagonal(Vector variances);
  static Noise Full(Matrix covariance);
  /// R is the exact entries of an operator. Products are exact too, unless they `may_compress`.
  static Noise Structured(std::shared_ptr<const Covariance> covariance, bool may_compress);

  bool is_scalar() const { return diagonal_.size() == 0; }
  bool is_full() const { return full_.size() > 0; }
  const Matrix& full() const { return full_; }
  bool is_correlated() const { return is_full() || structured_ != nullptr; }
  /// The operator of its products, if they are not exact.
  const Covariance* compressed() const;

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
  /// Adds that to `sum`.
  void AddBlock(IndexSpan observations, MatrixRef sum) const;

 private:
  double scalar_ = 0;
  Vector diagonal_;
  Matrix full_;
  std::shared_ptr<const Covariance> structured_;
  bool may_compress_ = false;
};

/// The positions of the observations that are not NaN. Refuses infinite ones.
Indices PresentObservations(ConstVectorRef observations);

}  // namespace hcov
