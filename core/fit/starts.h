#pragma once

#include <vector>

#include "core/fit/landscape.h"

// Where to search from. Each function scans lines through the landscape, and returns their peaks,
// the highest first.

namespace hcov {

/// From the geometry and the data alone. None if every trial was singular.
std::vector<Vector> StartsFromData(const Landscape& landscape);

/// Away from a summit, along each length, angle and shape and the noise.
std::vector<Vector> StartsAround(const Landscape& landscape, const Vector& summit);

/// The user's values, with noise from the data if none was given. It may be singular.
Vector WrittenStart(const Landscape& landscape);

/// A point or place whose matrix is better conditioned: shorter, rougher and noisier.
Vector Retreat(const Parameters& parameters, Vector x);
inline constexpr int kMostRetreats = 12;

}  // namespace hcov
