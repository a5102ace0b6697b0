#pragma once

#include <functional>

#include "core/operator/measurement_matrix.h"
#include "core/sampling/sampler.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// What the gain of an inversion makes of several innovations: X β + Q Hᵀ ξ for each.
struct Corrections {
  Matrix fields;
  double error_estimate = 0;  ///< As for a mean, in the worst column.
};

/// Turns prior draws into posterior ones. With K the gain of the inversion, s a prior draw and v
/// one of the noise, s − K (H s + v) has the posterior covariance, that of the drift included.
struct Conditioner {
  /// K times a block with a row per row of H. An iteration may stop at the tolerance.
  using Gain = std::function<Corrections(ConstMatrixRef, double tolerance, const Context&)>;

  MeasurementMatrix measurement;
  Gain gain;
  /// As NoiseSampler::Draw.
  std::function<Matrix(std::uint64_t seed, Index first, Index count, const Context&)> draw_noise;

  /// Conditions the prior draws from number `first` on, in place and about a mean of zero. Returns
  /// the error of the gain.
  double Condition(std::uint64_t seed, Index first, MatrixRef draws, double tolerance,
                   const Context& context) const;

  /// How many times conditioning enlarges a sampler's additive error, at the worst unknown. If the
  /// covariance is `generalized`, the result is relative to the posterior variance.
  double Amplification(const RandomField& prior, bool generalized, const Context& context) const;

  /// The columns that Amplification holds at once.
  static constexpr Index kProbes = 4;
};

}  // namespace hcov
