#pragma once

#include "core/fit/optimize.h"
#include "core/fit/several/terms.h"

namespace hcov {

/// The likelihood on all coordinates, whose slope can be had along some of them.
struct Scored {
  std::function<double(const Vector&)> value;
  std::function<double(const Vector&)> error;
  std::function<Slope(const Vector&, const Indices& along)> slope = nullptr;

  /// With the coordinates other than `free` held at those of `x`.
  Objective Along(const Indices& free, const Vector& x) const;
};

/// The highest of the maxima that are reached from the user's values and from the data, roughly.
/// Nothing if every trial was singular. A new length costs a projection and a new variance none, so
/// each start has its variances tuned before it is judged.
std::optional<Vector> SearchTerms(const TermParameters& parameters, const Scored& likelihood);

}  // namespace hcov
