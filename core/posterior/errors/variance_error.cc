#include "core/posterior/errors/variance_error.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <vector>

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

constexpr double kTimesItself = 100;
constexpr double kFloor = 1e-10;

}  // namespace

double AllowedVarianceError(double prior, double variance, double tolerance) {
  return std::max(tolerance * std::min(prior, kTimesItself * variance),
                  std::min(tolerance, kFloor) * std::max(prior, variance));
}

void VarianceError::Add(double error, double prior, double variance) {
  const double share = Relative(error, std::max(prior, variance));
  of_prior = std::max(of_prior, share);
  least_tolerance =
      std::max(least_tolerance,
               share <= kFloor ? share : Relative(error, std::min(prior, kTimesItself * variance)));
}

double VarianceError::At(double tolerance) const {
  return std::min(least_tolerance, of_prior * std::max(1.0, tolerance / kFloor));
}

double PosteriorVariance::ErrorAt(double tolerance) const {
  return VarianceError{error_estimate, error_of_prior}.At(tolerance);
}

double StandInPrior(double largest_variance, double kernel_size) {
  return std::max(largest_variance, 1e-6 * kernel_size);
}

void ClipNegative(Vector& variances, const Vector& sizes, double error, std::string_view item,
                  const std::function<void(Index, double)>& count) {
  const double explicable = 30 * error + 1e-9;
  for (Index i = 0; i < variances.size(); ++i) {
    if (variances[i] >= 0) continue;
    if (!(-variances[i] <= explicable * sizes[i])) {
      Fail(ErrorCode::kNumerical,
           "the posterior variance of {} {} comes out as {}: the prior is not a valid covariance, "
           "or the noise is too small for double precision",
           item, i + 1, variances[i]);
    }
    count(i, -variances[i]);
    variances[i] = 0;
  }
}

void ClipVariances(Vector& variances, const Vector& priors, std::string_view item,
                   VarianceError& error) {
  ClipNegative(variances, priors, error.of_prior, item,
               [&](Index i, double deficit) { error.Add(deficit, priors[i], 0); });
}

Indices ChooseVariancesToCheck(const Vector& variances, const Vector& priors,
                               const Vector& exposures, Index count) {
  // Classes are powers of 8 of each measure.
  constexpr int kClasses = 16;
  const auto class_of = [](double ratio) {
    return ratio >= 1 ? std::min(std::ilogb(ratio) / 3, kClasses - 1) : 0;
  };
  const Index size = variances.size();
  std::vector<std::uint8_t> classes(size);
  std::array<double, std::size_t{kClasses} * kClasses> members = {};
  Indices chosen(3, 0);
  std::array<double, 3> worst = {};
  for (Index i = 0; i < size; ++i) {
    const double exposure = priors[i] > 0 ? 1 + exposures[i] / priors[i] : 1;
    const double need =
        priors[i] > 0 ? priors[i] / std::max(kTimesItself * variances[i], 1e-6 * priors[i]) : 1;
    const double left = priors[i] > 0 ? variances[i] / priors[i] : 0;
    const std::array<double, 3> scores = {exposure, exposure * std::max(need, 1.0), left};
    for (std::size_t k = 0; k < scores.size(); ++k) {
      if (scores.at(k) <= worst.at(k)) continue;
      worst.at(k) = scores.at(k);
      chosen[k] = i;
    }
    classes[i] = static_cast<std::uint8_t>(kClasses * class_of(exposure) + class_of(need));
    members.at(classes[i]) += 1;
  }
  // A class gets more of the draws the worse it is, however few its members.
  for (int k = 0; k < std::ssize(members); ++k) {
    const int powers = k / kClasses + k % kClasses;
    if (members.at(k) > 0) members.at(k) = std::pow(1.5, powers) / members.at(k);
  }
  Vector chances(size);
  for (Index i = 0; i < size; ++i) chances[i] = members.at(classes[i]);
  Random random(3);
  const Sample sample = Importance(size).Add(chances).Draw(count - std::ssize(chosen), random);
  chosen.insert(chosen.end(), sample.indices.begin(), sample.indices.end());
  std::ranges::sort(chosen);
  chosen.erase(std::unique(chosen.begin(), chosen.end()), chosen.end());
  return chosen;
}

}  // namespace hcov
