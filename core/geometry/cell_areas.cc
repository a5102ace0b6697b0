#include "core/geometry/cell_areas.h"

#include <algorithm>
#include <cmath>
#include <numbers>

#include "core/base/error.h"

namespace hcov {

Vector CellAreas(const Grid& grid, CoordinateSystem system) {
  if (system == CoordinateSystem::kCartesian) {
    double area = 1;
    for (const GridAxis& axis : grid.axes()) area *= axis.spacing();
    return Vector::Constant(grid.size(), area);
  }
  Require(grid.dimension() == 2, "grid: {} axes; a lon/lat grid must have 2", grid.dimension());
  constexpr double kRadians = std::numbers::pi / 180;
  const GridAxis& longitude = grid.axes()[0];
  const GridAxis& latitude = grid.axes()[1];
  // A cell centred on a pole ends there.
  const auto height = [&](Index edge) {
    const double degrees = latitude.lower + static_cast<double>(edge) * latitude.spacing();
    return kEarthRadiusKm * std::sin(kRadians * std::clamp(degrees, -90.0, 90.0));
  };
  const double width = kEarthRadiusKm * kRadians * longitude.spacing();
  Vector areas(grid.size());
  for (Index row = 0; row < latitude.cells; ++row) {
    areas.segment(row * longitude.cells, longitude.cells)
        .setConstant(width * (height(row + 1) - height(row)));
  }
  return areas;
}

}  // namespace hcov
