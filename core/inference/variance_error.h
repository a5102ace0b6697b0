#pragma once

#include <limits>
#include <string_view>

#include "core/base/matrix.h"

// What the tolerance promises of a variance: an error of at most the tolerance times the smaller of
// its prior variance and 100 times itself. Rounding sets a floor, so it is never held below 1e-10
// of the prior variance, or of itself if a drift has made it the larger.

namespace hcov {

/// The error that a variance may have.
double AllowedVarianceError(double prior, double variance, double tolerance);

/// The worst error among some variances.
struct VarianceError {
  void Add(double error, double prior, double variance);
  /// The least tolerance that they meet, or less if it is the floor that they miss by little: the
  /// factor by which errors must fall to meet `tolerance`, times that tolerance.
  double At(double tolerance) const;

  double least_tolerance = 0;
  double of_prior = 0;
};

struct PosteriorVariance {
  Vector variance;
  /// The least tolerance that it meets.
  double error_estimate = std::numeric_limits<double>::infinity();
  /// The largest error over the prior variance; over the largest posterior one where there is none.
  double error_of_prior = std::numeric_limits<double>::infinity();

  double ErrorAt(double tolerance) const {
    return VarianceError{error_estimate, error_of_prior}.At(tolerance);
  }
};

/// What stands in for the prior variance where there is none: the largest posterior variance, and
/// where data have left none of that either, a millionth of the kernel's size.
double StandInPrior(double largest_variance, double kernel_size);

/// Takes negative variances to zero, and counts that in `error`. Throws kNumerical, naming the
/// `item`, for one that the error so far cannot explain.
void ClipVariances(Vector& variances, const Vector& priors, std::string_view item,
                   VarianceError& error);

/// Which variances to check. An error grows with `exposures`, the squared size of the weights
/// behind each, and counts for more where the variance is small. So the worst by that measure are
/// taken, the largest, and some from each order of magnitude of both.
Indices ChooseVariancesToCheck(const Vector& variances, const Vector& priors,
                               const Vector& exposures, Index count);

}  // namespace hcov
