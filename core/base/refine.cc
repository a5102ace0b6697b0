#include "core/base/refine.h"

#include <algorithm>
#include <cmath>

#include "hcov/detail/error.h"

namespace hcov {
namespace {

// An error that stays above this share of an earlier one has hardly fallen.
constexpr double kLeastProgress = 0.7;
// For an attempt that does not show how far off it is.
constexpr double kBlindStep = 1e-3;

class StallRule {
 public:
  explicit StallRule(const Refinement& refinement) : refinement_(refinement) {}

  bool Stalls(const Attempt& now) {
    if (now.is_partial != last_gain_.is_partial ||
        !(now.error > kLeastProgress * last_gain_.error)) {
      last_gain_ = now;
      return false;
    }
    return now.error < refinement_.stalls_below &&
           now.accuracy * refinement_.patience <= last_gain_.accuracy;
  }

 private:
  const Refinement& refinement_;
  Attempt last_gain_ = {std::numeric_limits<double>::infinity()};
};

}  // namespace

double RoundToDecade(double tolerance) {
  // A power of ten, which has no exact binary form, must round to itself.
  const double exponent = std::floor(std::log10(std::max(tolerance, kTightestTolerance)) + 1e-9);
  return 1 / std::pow(10.0, -std::min(exponent, -1.0));
}

std::vector<double> DecadesFrom(double tolerance) {
  std::vector<double> decades = {RoundToDecade(tolerance)};
  while (decades.back() > 2 * kTightestTolerance) {
    decades.push_back(RoundToDecade(decades.back() / 2));
  }
  return decades;
}

double Refine(const Refinement& refinement, const std::function<Attempt(double)>& attempt) {
  const auto allowed = [&](double aim) {
    return refinement.in_decades ? RoundToDecade(aim) : std::max(aim, refinement.tightest);
  };
  const double tightest = allowed(refinement.tightest);
  StallRule rule(refinement);
  double aim = allowed(refinement.first);
  for (int count = 1, failures = 0;; ++count) {
    const bool is_last = count >= refinement.most_attempts;
    Attempt result;
    try {
      result = attempt(aim);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical || is_last || aim <= tightest ||
          ++failures > refinement.most_failures) {
        throw;
      }
      aim = allowed(aim * kBlindStep);
      continue;
    }
    aim = std::min(aim, result.aim);
    if (result.accuracy == 0) result.accuracy = aim;
    if (result.error <= refinement.goal || is_last || aim <= tightest || rule.Stalls(result)) {
      return result.error;
    }
    const double step = refinement.margin * refinement.goal / result.error;
    aim = allowed(
        aim * (step > 0 ? std::clamp(step, refinement.boldest, refinement.mildest) : kBlindStep));
  }
}

// A loose operator gives another posterior altogether, so only small errors are in proportion.
Refinement OfOperator(double tolerance, double first, bool exact_format) {
  return {.goal = tolerance,
          .first = first,
          .most_attempts = exact_format ? 1 : 100,
          .in_decades = true,
          .patience = 1000,
          .stalls_below = 1e-2,
          .most_failures = 100};
}

}  // namespace hcov
