#pragma once

#include <functional>
#include <optional>

#include "client/cli/connection.h"
#include "client/cli/inputs.h"
#include "client/formats/field.h"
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
  Calendar calendar = Calendar::kGregorian;
  GeoKeys projection = {};
};

struct Prior {
  client::Model model;
  Geometry geometry;
  Count unknowns = {.noun = "unknowns"};
  Index times = 0;  ///< 0 unless it is a space-time prior.
  Index points = 0;
  Vector time_values = {};  ///< Empty if they are not known.
  Vector areas = {};  ///< Of the cells that a mask keeps, which the server knows only as points.
  /// Blocks, whose names are in their models. The whole then has no geometry.
  std::vector<Prior> parts = {};
  Index first = 0;                     ///< Of a block: its first unknown among all.
  const Arguments* section = nullptr;  ///< Of a block: its own, if the model file has one.
  Names variables = {};                ///< They stand in the place of times.
  Names zones = {};                    ///< Those that have a kernel, if they are known.
};

/// Reads --grid: x0:x1:nx[,y0:y1:ny[,z0:z1:nz]], or a raster.
Grid ReadGrid(Inputs& inputs);
/// A row per cell, for which a map or a raster may stand.
Count CellsOf(const Grid& grid, bool lonlat = false);

/// Reads the options, and the parts and terms of a model file. `service` tells the size of a
/// published model.
Prior ReadPrior(Inputs& inputs, const Connection& service);
/// The block of this name, or with an empty name the whole.
const Prior& FindPart(const std::string& option, const Prior& prior, const std::string& name);
const Prior& FindPart(const std::string& option, Prior&& prior, const std::string& name) = delete;
/// Visits the blocks whose sections give any of `options`, which the whole may then not have.
void ForPartsWith(const std::vector<std::string>& options, Inputs& inputs, const Prior& prior,
                  const std::function<void(Inputs&, const Prior&)>& visit);
/// Whether a model file gives the prior in parts or terms.
bool HasMembers(const Arguments& arguments);
/// For a prior without either.
Prior ReadSinglePrior(Inputs& inputs, const Connection& service);

/// The column of --times, and whether it holds dates. Those are in days since 1970-01-01.
TimeAxis ReadTimes(Inputs& inputs, const std::string& option = "--times");

/// A value per point, from a table of those or, with a grid, from a map of all its cells.
Vector ReadPerPoint(Inputs& inputs, const std::string& option, const Prior& prior,
                    bool allow_missing, Names* names = nullptr);

}  // namespace hcov::cli
