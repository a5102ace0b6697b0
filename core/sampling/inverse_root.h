#pragma once

#include <optional>
#include <vector>

#include "core/solver/krylov.h"

namespace hcov {

/// A symmetric positive definite A, and an approximate inverse M of it.
struct PreconditionedSystem {
  LinearMap matrix;
  LinearMap inverse;
};

/// A Chebyshev polynomial p with λ p(λ)² ≈ 1 on the spectrum of M A.
class InverseRoot {
 public:
  /// Finds the spectrum by Lanczos steps from `start`, a column whose covariance is M, and checks
  /// the polynomial on it. Nothing if the spectrum is too wide for `most_steps`; throws kNumerical
  /// if A is not positive definite.
  static std::optional<InverseRoot> Fit(const PreconditionedSystem& system, const Matrix& start,
                                        double tolerance, int most_steps, const Context& context);

  /// p(M A) x.
  Matrix Apply(const PreconditionedSystem& system, Matrix x) const;

  /// Of λ p(λ)².
  double error() const { return error_; }

 private:
  InverseRoot(double lower, double upper, double tolerance);

  double middle_;
  double radius_;
  std::vector<double> coefficients_;
  double error_ = 0;
};

}  // namespace hcov
