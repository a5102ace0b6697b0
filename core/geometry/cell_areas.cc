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
  RequireIn("grid", grid.dimension() == 2, "{} axes; a lon/lat grid must have 2", grid.dimension());
  constexpr double kRadians = std::numbers::pi / 180;
  const GridAxis& longitude = grid.axes()[0];
  const GridAxis& latitude = grid.axes()[1];
  // A cell centred on a pole ends there.
  const auto height = [&](Index edge) {
    const double degrees = latitude.lower + static_cast<double>(edge) * latitude.spacing();
    return kEarthRadiusKm * std::sin(kRadians * std::clamp(degrees, -90.0, 90.0));
  };
  // Where the grid goes round further than once, both copies of a longitude count half.
  const double twice = longitude.upper - longitude.lower - 360;
  RequireIn("grid", twice <= 360, "{} degrees of longitude; it must not go round more than twice",
            twice + 360);
  Vector widths(longitude.cells);
  for (Index cell = 0; cell < longitude.cells; ++cell) {
    const auto repeated = [&](Index cells_from_edge) {
      const double left = twice - static_cast<double>(cells_from_edge) * longitude.spacing();
      return std::clamp(left, 0.0, longitude.spacing());
    };
    widths[cell] =
        longitude.spacing() - (repeated(cell) + repeated(longitude.cells - 1 - cell)) / 2;
  }
  Vector areas(grid.size());
  for (Index row = 0; row < latitude.cells; ++row) {
    areas.segment(row * longitude.cells, longitude.cells) =
        kEarthRadiusKm * kRadians * widths * (height(row + 1) - height(row));
  }
  return areas;
}

Vector CellAreas(const Grid& grid, CoordinateSystem system, const Array& cells) {
  constexpr Index kMostCells = Index{1} << 28;
  RequireIn("cells", cells.columns == 1 && grid.size() <= kMostCells,
            "they must be a vector, in a grid of at most {} cells", kMostCells);
  const Vector all = CellAreas(grid, system);
  return cells.AsVector().unaryExpr([&](double cell) {
    RequireIn("cells",
              cell >= 0 && cell < static_cast<double>(all.size()) && cell == std::floor(cell),
              "{}; the grid has cells 0 to {}", cell, all.size() - 1);
    return all[static_cast<Index>(cell)];
  });
}

}  // namespace hcov
