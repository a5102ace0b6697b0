#pragma once

#include <vector>

#include "core/fit/parameters.h"

// The search for the highest of several maxima. Its points may lie outside the parameters' box,
// until Parameters::Adopt takes one.

namespace hcov {

/// The maxima that searches reach from the user's values, from scans of the likelihood, and from
/// the best of each simpler model that the form contains. The highest is first; there is none if
/// every trial was singular.
std::vector<Vector> Explore(const Parameters& parameters, const Objective& objective);

/// The same from `start` and the scans around it alone.
std::vector<Vector> ExploreAround(const Parameters& parameters, const Objective& objective,
                                  const Vector& start);

/// Of `points`, which are in order of merit, the one that is highest under a likelihood that is
/// made for it. With `polish` each is first searched from.
Vector ChooseBest(const Parameters& parameters, const std::vector<Vector>& points,
                  const std::function<Objective(const Vector&)>& objective_near, bool polish);

}  // namespace hcov
