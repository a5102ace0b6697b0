#pragma once

#include <optional>
#include <string>
#include <vector>

#include "client/formats/date.h"
#include "hcov/detail/grid.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// A dimension of a stored array.
struct RasterAxis {
  std::string name = {};
  Index size = 1;
  Index stride = 0;     ///< Between neighbours, with the table read row by row.
  Vector centres = {};  ///< As stored; empty if the file gives none.
  double spacing = 0;   ///< If the file states it.
  Calendar calendar = Calendar::kGregorian;  ///< Of times.
};

/// A coordinate system as a GeoTIFF states it. It is passed on, and not understood.
struct GeoKeys {
  std::vector<std::uint16_t> keys = {};  ///< Empty if it is unknown.
  std::vector<double> numbers = {};
  std::string text = {};
};

/// Where the values of a table lie, for a format that tells.
struct Raster {
  std::vector<RasterAxis> space = {};  ///< Those of x, y and z that it has, in this order.
  RasterAxis time = {};                ///< Its centres, if any, are days since 1970-01-01.
  RasterAxis other = {};               ///< Such as samples, or several variables.
  bool in_degrees = false;
  GeoKeys projection = {};
};

/// Whether a value is the mark for no data, which a header may give to other digits than the cells.
bool IsRasterMark(double value, double mark);

/// The grid of a raster. Refuses uneven spacing.
Grid GridOf(const std::string& source, const Raster& raster);

/// The values with a row per time and cell of `grid`, x fastest, and a column for each along the
/// other dimension. Refuses a raster on other cells, or without `crop` on more. With `lonlat`, x is
/// taken modulo 360.
Matrix ArrangeOnGrid(const std::string& source, const Raster& raster, const Matrix& values,
                     const Grid& grid, bool lonlat, bool crop = false);

}  // namespace hcov
