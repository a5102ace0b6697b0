#include "core/inference/mean.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/validate.h"

namespace hcov {

Indices PresentObservations(ConstVectorRef observations) {
  Indices present;
  for (Index i = 0; i < observations.size(); ++i) {
    Require(!std::isinf(observations[i]),
            "observations: {} in row {}; values must be finite, or NaN where missing",
            observations[i], i + 1);
    if (!std::isnan(observations[i])) present.push_back(i);
  }
  return present;
}

void CheckSurvey(const SparseMatrix& h, const Noise& noise, const Drift& drift,
                 const Indices& present) {
  noise.CheckSize(h.rows());
  noise.CheckIsCovariance();
  Require(drift.basis().rows() == h.cols(), "drift: {} rows; it must have one per unknown, {}",
          drift.basis().rows(), h.cols());
  Require(present.empty() || (present.front() >= 0 && present.back() < h.rows()),
          "observations: there must be one per row of the operator, {}", h.rows());
}

Vector Innovation(const SparseMatrix& h, const Indices& present, ConstVectorRef observations,
                  ConstVectorRef prior_mean) {
  Require(observations.size() == h.rows(),
          "observations: {} values; there must be one per row of the operator, {}",
          observations.size(), h.rows());
  Require(PresentObservations(observations) == present,
          "observations: other rows are missing than those this posterior was factored for");
  const bool shifted = prior_mean.size() > 0;
  Require(!shifted || prior_mean.size() == h.cols(),
          "prior_mean: {} values; it must be one number or have one per unknown, {}",
          prior_mean.size(), h.cols());
  RequireFinite("prior_mean", prior_mean);

  Vector innovation = observations;
  if (shifted) innovation -= Multiply(h, prior_mean);
  return (observations.array().isNaN()).select(0, innovation);
}

std::optional<double> ReducedChiSquare(ConstVectorRef innovation, ConstVectorRef weights,
                                       Index freedom) {
  const double sum = innovation.dot(weights);
  if (freedom <= 0 || sum < 0 || !std::isfinite(sum)) return std::nullopt;
  return sum / static_cast<double>(freedom);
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
