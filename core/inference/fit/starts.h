#pragma once

#include <vector>

#include "core/inference/fit/parameters.h"

namespace hcov {

/// Where to search from, the likeliest first: points chosen from the geometry and the data, and the
/// written one if it is as likely. There are several only if the likelihood may have several
/// maxima, and none if every trial was singular.
std::vector<Vector> ChooseStarts(const Parameters& parameters, const FitData& data,
                                 const Objective& objective);

/// A point whose matrix is better conditioned: shorter, rougher and noisier.
Vector Retreat(const Parameters& parameters, Vector x);

}  // namespace hcov
