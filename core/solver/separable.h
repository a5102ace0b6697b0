#pragma once

#include <memory>

#include "core/solver/preconditioner.h"

// Space-time systems, as products of a part in time and a part in space. Vectors are ordered as the
// unknowns are: time × points + point.

namespace hcov {

/// multiplier * (time ⊗ space). The largest entry of each is 1.
struct OuterProduct {
  Vector time;
  Vector space;
  double multiplier = 1;

  /// The largest relative difference from `values`.
  double Deviation(ConstVectorRef values) const;
};

/// Fits the logarithms of `values`, none of which is negative, by least squares. Zeros and
/// infinities have no say, except that a time or a point with only zeros gets 0.
OuterProduct NearestProduct(ConstVectorRef values, Index points);

/// For A = diag(s) (D ⊗ E) diag(s) + diag(n), the nearby matrix W (D′ ⊗ E′ + noise I) W. Here W is
/// diagonal, and D′ ⊗ E′ is D ⊗ E scaled on both sides by `weights`. The two differ only in n, and
/// not at all if n is zero or s / √n is separable.
class SeparableSystem {
 public:
  /// The diagonals are those of D and E. Throws kNumerical if a row of A is zero.
  SeparableSystem(const Vector& scale, const Vector& noise, const Vector& time_diagonal,
                  const Vector& space_diagonal);

  const OuterProduct& weights() const { return weights_; }
  double noise() const { return noise_; }
  /// The mean of |log| of the ratio of the two noises; infinite if they differ in sign anywhere.
  double mismatch() const { return mismatch_; }
  /// log det W², where the mismatch is finite.
  double outer_log_determinant() const { return outer_log_determinant_; }
  /// The mean of W².
  double outer_variance() const { return outer_variance_; }

  /// About A⁻¹, from the inverse of the bracket. This must outlive the result.
  std::unique_ptr<Preconditioner> Surround(std::unique_ptr<Preconditioner> inner) const;

 private:
  class Surrounded;

  OuterProduct weights_;
  double noise_ = 0;
  double mismatch_ = 0;
  double outer_log_determinant_ = 0;
  double outer_variance_ = 0;
  Vector outer_inverse_;  ///< W⁻¹, and 0 in detached rows.
  /// Rows that hold little but noise, and far more of it than the nearby matrix has. They are
  /// divided by their diagonal entries instead.
  Indices detached_;
  std::vector<double> detached_diagonal_;
};

}  // namespace hcov
