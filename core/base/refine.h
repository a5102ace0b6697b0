#pragma once

#include <functional>
#include <limits>
#include <vector>

namespace hcov {

/// Double precision leaves nothing to gain below this operator tolerance.
inline constexpr double kTightestTolerance = 1e-15;

/// The largest power of ten that is at most `tolerance`, and at least kTightestTolerance.
double RoundToDecade(double tolerance);

/// The powers of ten that meet a tolerance, loosest first.
std::vector<double> DecadesFrom(double tolerance);

/// How to tighten the aim of some work, such as an operator's tolerance, until its error is small.
struct Refinement {
  double goal = 0;  ///< The error to reach.
  double first = 1;
  double tightest = 0;
  int most_attempts = 100;
  /// Errors fall in proportion to the aim, so the next aim is the last one times
  /// margin × goal / error, a factor that is held between these two.
  double margin = 0.7;
  double boldest = 1e-5;
  double mildest = 0.1;
  bool in_decades = false;
  /// The stall rule: rounding has stopped the gain once the work has become `patience` times as
  /// accurate and the error has hardly fallen. Larger errors than `stalls_below` need not follow
  /// the aim at all.
  double patience = 1;
  double stalls_below = 0.5;
  /// So many attempts may throw kNumerical, since a loose aim can make a definite matrix singular.
  int most_failures = 0;
};

/// What one try at an answer achieved.
struct Attempt {
  double error = 0;
  /// The aim that served, if it is tighter than the one asked; 0 if no aim could do better.
  double aim = std::numeric_limits<double>::infinity();
  /// The measured accuracy of the work, in the sense of the aim; 0 if only the aim is known.
  double accuracy = 0;
  /// The error is that of a part of the answer, and does not compare with that of the whole.
  bool is_partial = false;
};

/// Calls `attempt` with ever tighter aims, until the error is within the goal or nothing more can
/// be gained. Returns the last error; if it exceeds the goal, the caller must warn.
double Refine(const Refinement& refinement, const std::function<Attempt(double aim)>& attempt);

/// For an answer that rests on an operator, whose tolerance is the aim. An exact format has one
/// try.
Refinement OfOperator(double tolerance, double first, bool exact_format);

}  // namespace hcov
