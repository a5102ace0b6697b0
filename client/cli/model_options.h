#pragma once

#include <optional>

#include "client/cli/connection.h"
#include "client/cli/inputs.h"
#include "client/formats/mesh.h"
#include "hcov/detail/client/model.h"
#include "hcov/detail/grid.h"

namespace hcov::cli {

Option GridOption();
/// Those that describe Q itself; ModelOptions adds --model, --method and --tol.
OptionGroup OwnPriorOptions();
OptionGroup ModelOptions();

/// The cells of a grid that --mask keeps.
struct Mask {
  Grid grid;
  Indices cells;  ///< Ascending.
};

/// Where the unknowns are: on a grid, at points, or (with an explicit covariance) nowhere.
struct Geometry {
  std::optional<Grid> grid = std::nullopt;
  client::Array points = {};
  bool lonlat = false;
  Matrix sites = {};                        ///< Where the field was measured, for plots to mark.
  std::optional<Mask> mask = std::nullopt;  ///< With it, `points` are the centres of its cells.
  Index size = 0;  ///< The number of points, where neither `grid` nor `points` need tell.
  std::optional<Mesh> mesh = std::nullopt;  ///< With it, `points` are its nodes.
  bool dated = false;                       ///< The times of the prior are days since 1970-01-01.
};

struct Prior {
  client::Model model;
  Geometry geometry;
  Count unknowns = {.noun = "unknowns"};
  Index times = 0;  ///< 0 unless it is a space-time prior.
  Index points = 0;
  Vector areas = {};  ///< Of the cells that a mask keeps, which the server knows only as points.
};

/// Reads --grid: x0:x1:nx[,y0:y1:ny[,z0:z1:nz]], or a raster.
Grid ReadGrid(Inputs& inputs);
/// A row per cell, for which a map or a raster may stand.
Count CellsOf(const Grid& grid, bool lonlat = false);

/// These read the two groups of options. `service` tells the size of a published model.
Prior ReadOwnPrior(Inputs& inputs);
Prior ReadPrior(Inputs& inputs, const Connection& service);

/// A value per point, from a table of those or, with a grid, from a map of all its cells.
Vector ReadPerPoint(Inputs& inputs, const std::string& option, const Prior& prior,
                    bool allow_missing, Names* names = nullptr);

}  // namespace hcov::cli
