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

/// The size that the error of a mean is relative to. One that has cancelled its prior mean to
/// rounding has the size of that.
double Variation(ConstVectorRef mean, ConstVectorRef prior_mean = Vector());

/// error / size, and at most 1. A NaN gives 1.
double Relative(double error, double size);

/// Whether what a trend leaves of some data is no more than their rounding.
bool IsRoundingOf(ConstVectorRef rest, ConstVectorRef whole);

}  // namespace hcov
