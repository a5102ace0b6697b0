#pragma once

#include "core/nonlinear/problem.h"

namespace hcov {

/// The fields V = Q W along which a simulator is run, from the leading modes of Q. They have
/// Wᵀ V = I and Wᵀ X = 0, so the coefficients Wᵀ z are independent standard normals, whatever the
/// drift. Growing it leaves the earlier ones as they are.
class ModeBasis {
 public:
  explicit ModeBasis(const NonlinearProblem& problem);

  Index size() const { return fields_.cols(); }
  /// Whether no mode with any variance is left.
  bool is_whole() const { return is_whole_; }
  const Matrix& fields() const { return fields_; }
  const Matrix& duals() const { return duals_; }

  /// To at least `count`, unless it becomes whole.
  void Grow(Index count);

 private:
  void Add(Matrix duals);

  const NonlinearProblem& problem_;
  const Vector& deviations_;
  Vector weights_;  ///< They give each block the same say, whatever its units.
  Cached<Covariance> prior_;
  Index modes_taken_ = 0;
  double largest_ = 0;
  bool is_whole_ = false;
  Matrix fields_;
  Matrix duals_;
  Lease room_;
};

}  // namespace hcov
