#include "core/posterior/mean.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/validate.h"

namespace hcov {

void CheckSurvey(const MeasurementMatrix& h, const Noise& noise, const Drift& drift,
                 const Indices& present) {
  noise.CheckSize(h.rows());
  noise.CheckIsCovariance();
  RequireIn("drift", drift.basis().rows() == h.cols(), "{} rows; it must have one per unknown, {}",
            drift.basis().rows(), h.cols());
  RequireIn("observations", present.empty() || (present.front() >= 0 && present.back() < h.rows()),
            "there must be one per row of the operator, {}", h.rows());
}

Vector Innovation(const MeasurementMatrix& h, const Indices& present, ConstVectorRef observations,
                  ConstVectorRef prior_mean) {
  RequireIn("observations", observations.size() == h.rows(),
            "{} values; there must be one per row of the operator, {}", observations.size(),
            h.rows());
  RequireIn("observations", PresentObservations(observations) == present,
            "other rows are missing than those this posterior was factored for");
  const bool shifted = prior_mean.size() > 0;
  RequireIn("prior_mean", !shifted || prior_mean.size() == h.cols(),
            "{} values; it must be one number or have one per unknown, {}", prior_mean.size(),
            h.cols());
  RequireFinite("prior_mean", prior_mean);

  Vector innovation = observations;
  if (shifted) innovation -= Multiply(h, prior_mean);
  return (observations.array().isNaN()).select(0, innovation);
}

PosteriorMean DescribeMean(Vector mean, ConstVectorRef innovation,
                           const DataSystem::Solution& solution, const Matrix& to_user,
                           ConstVectorRef misfit) {
  PosteriorMean result = {.mean = std::move(mean),
                          .drift = to_user.lazyProduct(solution.coefficients.col(0)),
                          .rms_misfit = RootMeanSquare(misfit)};
  // yᵀ ξ is negative only if the system is not definite.
  const double sum = innovation.dot(solution.weights.col(0));
  const Index freedom = misfit.size() - to_user.cols();
  if (freedom > 0 && sum >= 0 && std::isfinite(sum)) {
    result.reduced_chi_square = sum / static_cast<double>(freedom);
  }
  return result;
}

double RootMeanSquare(ConstVectorRef values) {
  if (values.size() == 0) return 0;
  return SafeNorm(values) / std::sqrt(static_cast<double>(values.size()));
}

double Variation(ConstVectorRef mean, ConstVectorRef prior_mean) {
  constexpr double kHardlyVaries = 1e-6;
  constexpr double kCancelled = 1e-12;
  const double size = RootMeanSquare(mean);
  if (const double known = RootMeanSquare(prior_mean); size <= kCancelled * known) return known;
  const double variation =
      SafeNorm((mean.array() - mean.mean()).matrix()) / std::sqrt(static_cast<double>(mean.size()));
  return variation > kHardlyVaries * size ? variation : size;
}

double Relative(double error, double size) {
  if (error == 0) return 0;
  return error < size ? error / size : 1;
}

bool IsRoundingOf(ConstVectorRef rest, ConstVectorRef whole) {
  return SafeNorm(rest) <= 16 * kEpsilon * SafeNorm(whole);
}

}  // namespace hcov
