#pragma once

#include <string>
#include <vector>

#include "client/formats/plot/scale.h"
#include "hcov/detail/grid.h"

namespace hcov::plot {

struct Style {
  std::string title;  ///< ASCII.
  Palette palette = Palette::kViridis;
  bool lonlat = false;
  bool depth = false;  ///< The last of two or three axes points down.
  Matrix sites = {};   ///< A row each. A 2-D map marks them, unless they would hide it.
};

/// These return a PNG file of a value per cell, point or row: a curve in 1-D, a map in 2-D, and in
/// 3-D up to three slices across each axis. Coordinates after the third are ignored.
std::string PlotGrid(const Grid& grid, ConstVectorRef values, const Style& style);
std::string PlotPoints(ConstMatrixRef points, ConstVectorRef values, const Style& style);
std::string PlotRows(ConstVectorRef values, const Style& style);

/// Dots with a column per direction, which `names` label if there are any. `curves` is empty, or
/// has lags and then a model's values for each direction.
std::string PlotVariogram(const Matrix& lags, const Matrix& semivariances, const Matrix& curves,
                          const std::vector<std::string>& names, const std::string& title);

}  // namespace hcov::plot
