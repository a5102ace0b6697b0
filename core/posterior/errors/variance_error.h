#pragma once

#include <functional>
#include <limits>
#include <string_view>

#include "hcov/detail/matrix.h"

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

/// What stands in for the prior variance where there is none: the largest posterior variance, and
/// where data have left none of that either, a millionth of the kernel's size.
double StandInPrior(double largest_variance, double kernel_size);

/// The rule for negative variances. `error` is theirs over their `sizes`. Those that it can explain
/// become zero, and `count` is told by how much each fell short. Throws kNumerical, naming the
/// `item`, for any other.
void ClipNegative(Vector& variances, const Vector& sizes, double error, std::string_view item,
                  const std::function<void(Index, double deficit)>& count);

/// The same, and counts the deficits in `error`.
void ClipVariances(Vector& variances, const Vector& priors, std::string_view item,
                   VarianceError& error);

/// Which variances to check. An error grows with `exposures`, the squared size of the weights
/// behind each, and counts for more where the variance is small. So the worst by that measure are
/// taken, the largest, and some from each order of magnitude of both.
Indices ChooseVariancesToCheck(const Vector& variances, const Vector& priors,
                               const Vector& exposures, Index count);

}  // namespace hcov
