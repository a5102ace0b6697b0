#pragma once

#include "hcov/detail/points.h"

namespace hcov {

inline constexpr double kEarthRadiusKm = 6371;

/// The length, area or volume of each cell; on the sphere, its area in km².
Vector CellAreas(const Grid& grid, CoordinateSystem system);

}  // namespace hcov
