#pragma once

#include <functional>
#include <string>
#include <vector>

#include "hcov/detail/matrix.h"

// Maximizing a log-likelihood over a few coordinates, in each of which 1 is a large change.

namespace hcov {

struct Slope {
  Vector gradient;
  Matrix information;  ///< About minus the Hessian.
};

struct Objective {
  /// −∞ where it cannot be computed. It must be defined a little outside the box too.
  std::function<double(const Vector&)> value;
  /// The error of the value at a point.
  std::function<double(const Vector&)> error;
  /// At a point where the value is finite. If null, differences of values stand in.
  std::function<Slope(const Vector&)> slope = nullptr;

  double operator()(const Vector& x) const { return value(x); }
};

/// A coordinate with infinite bounds is periodic.
struct Box {
  Vector lower;
  Vector upper;

  Vector Clamp(const Vector& x) const { return x.cwiseMax(lower).cwiseMin(upper); }
  bool OnBound(const Vector& x, Index i) const { return x[i] <= lower[i] || x[i] >= upper[i]; }
  /// The coordinates that are not on a bound.
  Indices Inside(const Vector& x) const;
};

struct Summit {
  Vector x;
  /// Minus the Hessian, as far as it is known; empty if not at all.
  Matrix information = {};
  /// What a further step is expected to gain.
  double shortfall = 0;
  /// The way up leads to points where the objective cannot be computed.
  bool blocked = false;
};

/// The best point of a derivative-free search from `start`, where the value must be finite. It ends
/// early at a best point that `is_known` to lead to a maximum that was found before.
Vector Search(const Objective& objective, const Box& box, const Vector& start,
              const std::function<bool(const Vector&)>& is_known = {});

/// Newton's method alone, for at most so many rounds.
Summit Ascend(const Objective& f, const Box& box, Summit at, double enough, int most_rounds);

/// Newton's method on differences along principal axes, until a step would gain less than
/// `enough`. Coordinates that lose nothing by it move to a bound, and leave it if they gain.
Summit Climb(const Objective& objective, const Box& box, Summit from, double enough);

/// Goes from the summit of `guide` to that of the like but costly `objective`, by climbing the
/// guide plus a linear model of their difference. Each round evaluates the objective once for each
/// coordinate, and once more.
Summit Correct(const Objective& objective, const Objective& guide, const Box& box, Summit from);

/// Warns if a search was blocked, or still had much to gain.
void WarnIfUnfinished(const Summit& summit, std::vector<std::string>& warnings);

/// Measures all of the information on the coordinates that are not on a bound.
void MeasureInformation(const Objective& objective, const Box& box, Summit& summit);

}  // namespace hcov
