#pragma once

#include <limits>
#include <optional>

#include "core/base/sparse.h"
#include "core/inference/drift.h"
#include "core/operator/noise.h"

// What the direct and the iterative way to a posterior mean share.

namespace hcov {

struct PosteriorMean {
  Vector mean;
  Vector drift = {};  ///< Coefficients, in the order of Drift::names().
  /// Of the mean, relative to its variation about its average.
  double error_estimate = std::numeric_limits<double>::infinity();
  double rms_misfit = 0;  ///< Of H * mean against the observations.
  int iterations = 0;     ///< None for a direct solve.
  std::optional<double> reduced_chi_square = {};
};

/// What the gain of an inversion makes of several innovations: X β + Q Hᵀ ξ for each.
struct Corrections {
  Matrix fields;
  double error_estimate = 0;  ///< As for a mean, in the worst column.
};

/// The positions of the observations that are not NaN. Refuses infinite ones.
Indices PresentObservations(ConstVectorRef observations);

/// Refuses noise, a drift or rows that do not suit H.
void CheckSurvey(const SparseMatrix& h, const Noise& noise, const Drift& drift,
                 const Indices& present);

/// y − H s₀, and zero where y is missing. Refuses data that do not suit H and the rows present.
Vector Innovation(const SparseMatrix& h, const Indices& present, ConstVectorRef observations,
                  ConstVectorRef prior_mean);

/// yᵀ ξ over `freedom`, the number of observations less that of drift terms. Empty if there is no
/// freedom, or if the system is not definite.
std::optional<double> ReducedChiSquare(ConstVectorRef innovation, ConstVectorRef weights,
                                       Index freedom);

double RootMeanSquare(ConstVectorRef values);

/// The size that the error of a mean is relative to.
double Variation(const Vector& mean);

/// error / size, and at most 1.
double Relative(double error, double size);

/// The root mean square of e − K H e, from the error e of Q Hᵀ ξ at the probes, of which the first
/// `spread` are spread evenly. `amplification` is what K makes of a unit error under each row of H.
double PropagateFieldError(const Vector& field, Index spread, double amplification);

}  // namespace hcov
