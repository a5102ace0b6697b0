#include "client/formats/raster.h"

#include <algorithm>
#include <cmath>

#include "client/formats/number.h"
#include "core/base/error.h"

namespace hcov {
namespace {

/// How far a centre may be off, in cells: files round their coordinates.
constexpr double kSlack = 0.01;

/// The position in the file of each cell of `axis`; empty unless they match one to one.
Indices Match(const RasterAxis& stored, const GridAxis& axis, bool periodic, bool crop = false) {
  if (stored.size != axis.cells && !crop) return {};
  if (stored.spacing > 0 && std::abs(stored.spacing / axis.spacing() - 1) > kSlack) return {};
  // Single precision is coarser than that for small cells far from the origin.
  const bool is_single = std::all_of(stored.centres.begin(), stored.centres.end(),
                                     [](double x) { return x == ToSingle(x); });
  const double rounding = is_single ? 0x1p-23 * stored.centres.cwiseAbs().maxCoeff() : 0;
  const double slack = std::clamp(rounding / axis.spacing(), kSlack, 0.1);
  Indices positions(axis.cells, -1);
  for (Index i = 0; i < stored.size; ++i) {
    double offset = stored.centres[i] - axis.lower;
    if (periodic && (offset < 0 || offset > axis.upper - axis.lower)) {
      offset -= 360 * std::floor(offset / 360);
    }
    const double place = offset / axis.spacing() - 0.5;
    const double cell = std::round(place);
    const bool inside = cell >= 0 && cell < static_cast<double>(axis.cells);
    if (crop && !inside) continue;
    if (!inside || std::abs(place - cell) > slack) return {};
    Index& position = positions[static_cast<Index>(cell)];
    if (position >= 0) return {};
    position = i;
  }
  return std::ranges::count(positions, -1) == 0 ? positions : Indices();
}

void RequireCoordinates(const std::string& source, const RasterAxis& axis) {
  Require(axis.centres.size() == axis.size && axis.centres.allFinite(),
          "{}: the dimension '{}' lacks coordinates, so the order of its cells is unknown", source,
          axis.name);
}

GridAxis AxisOf(const std::string& source, const RasterAxis& stored) {
  RequireCoordinates(source, stored);
  Require(stored.size > 1 || stored.spacing > 0,
          "{}: '{}' has one cell, whose size is unknown; give the grid as numbers", source,
          stored.name);
  const double first = stored.centres.minCoeff();
  const double last = stored.centres.maxCoeff();
  const double spacing =
      stored.spacing > 0 ? stored.spacing : (last - first) / static_cast<double>(stored.size - 1);
  const GridAxis axis = {first - spacing / 2, last + spacing / 2, stored.size};
  Require(!Match(stored, axis, /*periodic=*/false).empty(),
          "{}: '{}' is not evenly spaced, as a grid must be; give the centres with --points",
          source, stored.name);
  return axis;
}

/// Leaves out axes of one cell, from the last, until `count` remain.
std::vector<RasterAxis> Squeezed(std::vector<RasterAxis> axes, Index count) {
  for (Index i = std::ssize(axes) - 1; i >= 0 && std::ssize(axes) > count; --i) {
    if (axes[i].size == 1) axes.erase(axes.begin() + i);
  }
  return axes;
}

}  // namespace

bool IsRasterMark(double value, double mark) {
  return value == mark ||
         (std::abs(mark) > 1e30 ? std::abs(value / mark - 1) < 1e-5 : value == ToSingle(mark));
}

Grid GridOf(const std::string& source, const Raster& raster) {
  std::vector<GridAxis> axes;
  for (const RasterAxis& axis : Squeezed(raster.space, 2)) axes.push_back(AxisOf(source, axis));
  return Grid(std::move(axes));
}

Matrix ArrangeOnGrid(const std::string& source, const Raster& raster, const Matrix& values,
                     const Grid& grid, bool lonlat, bool crop) {
  const std::vector<RasterAxis> space = Squeezed(raster.space, grid.dimension());
  Require(std::ssize(space) == grid.dimension(), "{}: the raster is {}-D, but the grid is {}-D",
          source, space.size(), grid.dimension());
  Indices offsets = {0};
  for (int d = 0; d < grid.dimension(); ++d) {
    const RasterAxis& stored = space[d];
    const GridAxis& axis = grid.axes()[d];
    RequireCoordinates(source, stored);
    const Indices positions = Match(stored, axis, lonlat && d == 0, crop);
    Require(!positions.empty(),
            "{}: along '{}' it has {} cells centred from {:.10g} to {:.10g}, but the grid has {} "
            "even cells centred from {:.10g} to {:.10g}; they must be the same cells",
            source, stored.name, stored.size, stored.centres.minCoeff(), stored.centres.maxCoeff(),
            axis.cells, axis.centre(0), axis.centre(axis.cells - 1));
    Indices longer;
    longer.reserve(offsets.size() * positions.size());
    for (const Index position : positions) {
      for (const Index offset : offsets) longer.push_back(offset + position * stored.stride);
    }
    offsets = std::move(longer);
  }

  Matrix arranged(raster.time.size * grid.size(), raster.other.size);
  for (Index column = 0; column < arranged.cols(); ++column) {
    Index row = 0;
    for (Index time = 0; time < raster.time.size; ++time) {
      const Index start = column * raster.other.stride + time * raster.time.stride;
      for (const Index offset : offsets) {
        const Index item = start + offset;
        arranged(row++, column) = values(item / values.cols(), item % values.cols());
      }
    }
  }
  return arranged;
}

}  // namespace hcov
