#pragma once

#include <optional>

#include "client/cli/connection.h"
#include "client/cli/inputs.h"
#include "client/cpp/model.h"
#include "core/geometry/grid.h"

namespace hcov::cli {

Option GridOption();
/// Those that describe Q itself; ModelOptions adds --model, --method and --tol.
OptionGroup OwnPriorOptions();
OptionGroup ModelOptions();

/// Where the unknowns are: on a grid, at points, or (with an explicit covariance) nowhere.
struct Geometry {
  std::optional<Grid> grid = std::nullopt;
  client::Array points = {};
  bool lonlat = false;
  Matrix sites = {};  ///< Where the field was measured, for plots to mark.
};

struct Prior {
  client::Model model;
  Geometry geometry;
  Count unknowns = {.noun = "unknowns"};
};

/// Reads x0:x1:nx[,y0:y1:ny[,z0:z1:nz]].
Grid ParseGrid(std::string_view text);

/// These read the two groups of options. `service` tells the size of a published model.
Prior ReadOwnPrior(Inputs& inputs);
Prior ReadPrior(Inputs& inputs, const Connection& service);

}  // namespace hcov::cli
