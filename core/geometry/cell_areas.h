#pragma once

#include "hcov/detail/array.h"
#include "hcov/detail/points.h"

namespace hcov {

inline constexpr double kEarthRadiusKm = 6371;

/// The length, area or volume of each cell; on the sphere, its area in km².
Vector CellAreas(const Grid& grid, CoordinateSystem system);
/// The same for the cells that have these numbers, from 0.
Vector CellAreas(const Grid& grid, CoordinateSystem system, const Array& cells);

}  // namespace hcov
