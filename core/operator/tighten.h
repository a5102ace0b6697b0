#pragma once

#include <functional>

namespace hcov {

/// Refuses a tolerance outside (0, 1).
void CheckTolerance(double tolerance);

/// The largest power of ten that is at most `tolerance`, and at least kTightestTolerance.
double RoundToDecade(double tolerance);

/// What one try at an answer achieved.
struct Attempt {
  /// Estimated error of the answer, in the sense of its tolerance.
  double error = 0;
  /// What the operator was built to: tighter than asked if a cached one served, and 0 for an exact
  /// format, which no rebuild improves.
  double operator_tolerance = 0;
};

/// Makes the tolerance apply to the answer: calls `attempt` with ever tighter operator tolerances,
/// all powers of ten, from `first` on, until the answer's error is within `tolerance` or rounding
/// stops the gain. Returns the last error; if it exceeds `tolerance`, the caller must warn.
/// An attempt that throws kNumerical is retried with a tighter operator, since compression can
/// make a definite matrix indefinite, unless `exact_format` says there is none.
double TightenUntil(double tolerance, double first, bool exact_format,
                    const std::function<Attempt(double operator_tolerance)>& attempt);

}  // namespace hcov
