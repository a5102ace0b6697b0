#pragma once

#include <functional>

#include "core/inference/projection.h"
#include "core/inference/saddle_system.h"

namespace hcov {

/// What rounding in Ψ does to variances with these gains, a column each and a row per row of Ψ.
Vector RoundingOfVariances(const Matrix& signal_covariance, const Matrix& gains);

/// First-order errors of an inversion, from the sampled error E of Q Hᵀ. For weights ξ the field
/// errs by e = E ξ, the predicted data by H e, and so the mean by e − K H e, with K the gain.
/// H e is bounded from the rows sampled where H has its weight, as if e never changed sign.
class ErrorModel {
 public:
  /// `row_sums` holds Σᵢ |H(j, i)| for the observations that are present.
  ErrorModel(const Projection& projection, IndexSpan present, const SaddleSystem& system,
             const Matrix& drift_basis, const Vector& row_sums);
  /// For any gain: `gains_of` takes columns of H Q, in the rows present, to those of Kᵀ.
  ErrorModel(const Probes& probes, const Matrix& probe_error, const Matrix& signal_covariance,
             IndexSpan present, const Vector& row_sums,
             const std::function<Matrix(const Matrix&)>& gains_of);

  /// The root mean square error of the mean that `weights` give. `residual` is what the computed
  /// mean leaves of the system's first equation; it shows the rounding.
  double OfMean(const Vector& weights, const Vector& residual) const;

  /// The unknowns that OfVariance speaks of.
  IndexSpan unknowns() const { return unknowns_; }
  /// The error of each one's variance.
  Vector OfVariance() const;

  /// The size of an entry of Q, as H sees it.
  double typical_covariance() const { return typical_covariance_; }

  std::size_t bytes() const;

 private:
  Indices unknowns_;
  Index spread_;
  double typical_covariance_ = 0;
  Matrix error_;          ///< E, a row per sampled unknown.
  Matrix gains_;          ///< Kᵀ, a column per sampled unknown.
  Vector amplification_;  ///< How a uniform error under every row of H reaches each unknown.
  Vector rounding_;       ///< Of each unknown's variance.
};

}  // namespace hcov
