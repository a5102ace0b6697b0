#include "core/operator/tighten.h"

#include <algorithm>
#include <cmath>

#include "core/operator/build.h"

namespace hcov {

void CheckTolerance(double tolerance) {
  Require(tolerance > 0 && tolerance < 1, "tolerance: {}; it must lie between 0 and 1", tolerance);
}

double RoundToDecade(double tolerance) {
  // A power of ten, which has no exact binary form, must round to itself.
  const double exponent = std::floor(std::log10(std::max(tolerance, kTightestTolerance)) + 1e-9);
  return 1 / std::pow(10.0, -std::min(exponent, -1.0));
}

double TightenUntil(double tolerance, double first, bool exact_format,
                    const std::function<Attempt(double)>& attempt) {
  CheckTolerance(tolerance);
  const double tightest = RoundToDecade(kTightestTolerance);
  for (double asked = RoundToDecade(first);;) {
    Attempt result;
    try {
      result = attempt(asked);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kNumerical || exact_format || asked <= tightest) throw;
      asked = RoundToDecade(asked * 1e-3);
      continue;
    }
    const double used = std::min(asked, result.operator_tolerance);
    if (result.error <= tolerance || exact_format || used <= tightest) return result.error;
    // Errors fall in proportion to the operator's, once they are small.
    const double shortfall = std::isfinite(result.error) ? 0.7 * tolerance / result.error : 0;
    asked = RoundToDecade(used * std::clamp(shortfall, 1e-5, 0.1));
  }
}

}  // namespace hcov
