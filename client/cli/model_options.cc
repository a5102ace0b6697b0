#include "client/cli/model_options.h"

#include <algorithm>
#include <cmath>

#include "client/cli/geology_options.h"
#include "client/formats/date.h"
#include "client/formats/file.h"
#include "client/formats/mesh_file.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/geometry/cell_areas.h"

namespace hcov::cli {
namespace {

GridAxis ParseAxis(std::string_view text) {
  const std::vector<std::string_view> parts = Split(text, ':');
  if (parts.size() == 3) {
    const std::optional<double> lower = ParseNumber(parts[0]);
    const std::optional<double> upper = ParseNumber(parts[1]);
    const std::optional<Index> cells = ParseInteger(parts[2]);
    if (lower && upper && cells) return {*lower, *upper, *cells};
  }
  Fail(ErrorCode::kInvalidArgument,
       "--grid: {}; each axis must be LOWER:UPPER:CELLS, with a whole number of cells up to {}, "
       "unless it is a raster file that exists",
       Quoted(text), Grid::kMaxCells);
}

Grid ReadRasterGrid(Inputs& inputs) {
  const std::string source = "--grid: " + inputs.arguments().Text("--grid");
  const Table table = inputs.Read("--grid", {.allow_missing = true, .allow_raster = true});
  Require(
      table.raster && !table.raster->space.empty(),
      "{}: this is no raster; it must be a GeoTIFF, an ESRI ASCII grid, or a netCDF variable with "
      "coordinates",
      source);
  if (table.raster->in_degrees && !inputs.arguments().Has("--lonlat")) {
    inputs.Warn(source + " is in degrees; without --lonlat they are taken as plane coordinates");
  }
  return GridOf(source, *table.raster);
}

void ReadMesh(Inputs& inputs, Geometry& geometry) {
  const std::string path = inputs.arguments().Text("--mesh");
  std::vector<std::string> warnings;
  const Mesh& mesh = geometry.mesh.emplace(ParseMesh(path, InputFile(path).bytes(), warnings));
  for (const std::string& warning : warnings) inputs.Warn(warning);
  const bool is_level = mesh.nodes.col(2).minCoeff() == mesh.nodes.col(2).maxCoeff();
  Require(!geometry.lonlat || mesh.corners == 3, "--lonlat needs a --mesh of triangles");
  geometry.points = mesh.nodes.leftCols(is_level || geometry.lonlat ? 2 : 3);
}

/// Whether all are numbers such as 20200131.
bool LookLikeDates(const Matrix& times) {
  return std::all_of(times.data(), times.data() + times.size(), [](double time) {
    if (time < 18e6 || time > 22e6 || time != std::floor(time)) return false;
    const auto digits = static_cast<int>(time);
    return ParseDate(fmt::format("{}-{}-{}", digits / 10000, digits / 100 % 100, digits % 100))
        .has_value();
  });
}

std::optional<Cells> CellsOfPoints(const Geometry& geometry) {
  if (geometry.mask) return Cells{geometry.mask->grid, geometry.lonlat, geometry.mask->cells};
  if (geometry.grid) return Cells{*geometry.grid, geometry.lonlat};
  return std::nullopt;
}

void ReadMask(Inputs& inputs, const Grid& grid, Prior& prior) {
  const Vector values =
      inputs.Column("--mask", CellsOf(grid, prior.geometry.lonlat), /*allow_missing=*/true);
  Indices cells;
  for (Index cell = 0; cell < values.size(); ++cell) {
    if (values[cell] != 0 && !std::isnan(values[cell])) cells.push_back(cell);
  }
  Require(!cells.empty(), "--mask: every value is 0 or missing; it must keep at least one cell");
  Geometry& geometry = prior.geometry;
  geometry.points = grid.Centres()(cells, Eigen::all);
  prior.areas = CellAreas(
      grid, geometry.lonlat ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian)(cells);
  prior.unknowns.size = std::ssize(cells);
  geometry.mask = Mask{grid, std::move(cells)};
}

void ReadGeometry(Inputs& inputs, Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  Geometry& geometry = prior.geometry;
  geometry.lonlat = arguments.Has("--lonlat");
  Require(!arguments.Has("--mask") || arguments.Has("--grid"),
          "--mask needs the cells of a --grid");
  if (arguments.Has("--mesh")) {
    arguments.AtMostOneOf({"--mesh", "--grid", "--points"});
    ReadMesh(inputs, geometry);
    prior.unknowns.size = geometry.points.values().rows();
    return;
  }
  if (arguments.Has("--covariance") && arguments.AtMostOneOf({"--grid", "--points"}).empty())
    return;
  if (arguments.OneOf({"--grid", "--points"}) == "--points") {
    geometry.points = inputs.Dense("--points");
    prior.unknowns.size = geometry.points.values().rows();
  } else if (arguments.Has("--mask")) {
    ReadMask(inputs, ReadGrid(inputs), prior);
  } else {
    prior.unknowns.size = geometry.grid.emplace(ReadGrid(inputs)).size();
  }
}

/// `count` is of size 0 if no other option has settled it.
Matrix ReadSquare(Inputs& inputs, const std::string& option, const Count& count) {
  Matrix matrix = count.size > 0 ? inputs.Rows(option, count) : inputs.Dense(option);
  if (matrix.cols() != matrix.rows()) {
    inputs.RefuseShape(option, matrix.rows(), matrix.cols(), "it must be square");
  }
  return matrix;
}

/// Returns the number of times, or 0 for a prior in space alone.
Index ReadTimeFactor(Inputs& inputs, Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  if (!arguments.Has("--times") &&
      arguments.AtMostOneOf({"--time-kernel", "--time-covariance"}).empty()) {
    return 0;
  }
  client::TimeFactor& time = prior.model.time.emplace();
  const bool has_kernel =
      arguments.OneOf({"--time-kernel", "--time-covariance"}) == "--time-kernel";
  Require(!has_kernel || arguments.Has("--times"), "--time-kernel needs --times");
  Count count = {0, "times"};
  if (arguments.Has("--times")) {
    const TimeAxis axis = ReadTimes(inputs);
    prior.time_values = axis.values;
    prior.geometry.dated = axis.dated;
    prior.geometry.calendar = prior.unknowns.calendar = axis.calendar;
    time.times = prior.time_values;
    count.size = prior.time_values.size();
    if (prior.geometry.dated) prior.unknowns.dates = prior.time_values;
  }
  if (has_kernel) {
    time.kernel = arguments.Text("--time-kernel");
    return count.size;
  }
  time.covariance = ReadSquare(inputs, "--time-covariance", count);
  return time.covariance.values().rows();
}

void CountUnknowns(Index times, Index points, Prior& prior) {
  prior.times = times;
  prior.geometry.size = prior.points = prior.unknowns.size = points;
  Count& unknowns = prior.unknowns;
  unknowns.cells = CellsOfPoints(prior.geometry);
  if (times == 0) return;
  unknowns.size = times * points;
  const std::string level = prior.variables.empty() ? "time" : "variable";
  unknowns.noun =
      fmt::format("unknowns ({0} {1}s and {2} points; unknown number = {1} * points + point)",
                  times, level, points);
  unknowns.variables = std::ssize(prior.variables);
  unknowns.times = unknowns.matrix_rows = times;
  unknowns.matrix_row_noun = level;
}

void DescribeKernel(const Arguments& arguments, Prior& prior) {
  client::Model& model = prior.model;
  model.kernel = arguments.Text("--kernel");
  model.points = prior.geometry.points;
  model.lonlat = prior.geometry.lonlat;
  if (!prior.geometry.grid) return;
  for (const GridAxis& axis : prior.geometry.grid->axes()) {
    model.grid.push_back({axis.lower, axis.upper, axis.cells});
  }
}

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
Prior Described(const client::PublishedModel& published) {
  Prior prior;
  prior.geometry.lonlat = published.lonlat;
  prior.variables = published.variables;
  std::vector<GridAxis> axes;
  for (const client::GridAxis& axis : published.grid) {
    axes.push_back({axis.lower, axis.upper, axis.cells});
  }
  if (!axes.empty()) prior.geometry.grid.emplace(std::move(axes));
  CountUnknowns(published.times, published.unknowns / std::max<Index>(published.times, 1), prior);
  Index first = 0;
  for (const client::PublishedModel& described : published.parts) {
    Prior& part = prior.parts.emplace_back(Described(described));
    part.model.part = described.name;
    part.first = first;
    first += described.unknowns;
  }
  return prior;
}

Prior FindPublished(const Arguments& arguments, const Connection& service) {
  for (const Option& own : OwnPriorOptions().options) {
    Require(own.name == "--config" || !arguments.Has(own.name),
            "--model and {} were both given; a published model is whole", own.name);
  }
  Prior prior = Described(service->FindModel(arguments.Text("--model")));
  prior.model.name = arguments.Text("--model");
  return prior;
}

Prior ReadOwnPrior(Inputs& inputs) {
  const Arguments& arguments = inputs.arguments();
  Prior prior;
  const bool has_kernel =
      arguments.AtMostOneOf({"--kernel", "--zone-kernel", "--covariance"}) == "--zone-kernel" ||
      arguments.OneOf({"--kernel", "--covariance"}) == "--kernel";
  ReadGeometry(inputs, prior);
  if (has_kernel) {
    DescribeKernel(arguments, prior);
  } else {
    // The geometry, if there is one, stays in the client: it serves only plots and rays.
    prior.model.covariance = ReadSquare(inputs, "--covariance", prior.unknowns);
    prior.unknowns.size = prior.model.covariance.values().rows();
  }
  const Index times = ReadTimeFactor(inputs, prior);
  CountUnknowns(times + ReadVariables(arguments, prior), prior.unknowns.size, prior);
  Count scales = prior.unknowns;
  scales.repeats = true;
  if (arguments.Has("--scale")) prior.model.scale = inputs.Column("--scale", scales);
  ReadGeology(inputs, prior);
  prior.geometry.projection = inputs.projection();
  return prior;
}

}  // namespace

TimeAxis ReadTimes(Inputs& inputs, const std::string& option) {
  Table table = inputs.Read(option);
  TimeAxis axis = {.dated = table.has_dates, .calendar = table.calendar};
  const Matrix times = ToDense(inputs.arguments().Text(option), std::move(table));
  if (times.rows() != 1 && times.cols() != 1) {
    inputs.RefuseShape(option, times.rows(), times.cols(),
                       "it must have one column: choose it with FILE:COLUMN");
  }
  if (LookLikeDates(times)) {
    inputs.Warn(fmt::format("{}: {} was read as a number; write a date as 2020-01-31", option,
                            times(0, 0)));
  }
  axis.count = times.size();
  axis.values = times.reshaped();
  return axis;
}

Option GridOption() {
  return {"--grid", "AXES",
          "x0:x1:nx[,y0:y1:ny[,z0:z1:nz]]: outer edges and cell counts; or a raster"};
}

OptionGroup OwnPriorOptions() {
  OptionGroup group = {
      "Prior covariance",
      {
          {"--config", "FILE", "A TOML model file: options, and priors of several parts"},
          GridOption(),
          {"--points", "T", "A row of coordinates per unknown, in place of --grid"},
          {"--mask", "T", "A value per cell of --grid; those with 0 or NaN are left out"},
          {"--lonlat", "", "Coordinates are degrees; distances are chords in km"},
          {"--kernel", "EXPR", "Such as 'matern(nu=1.5,length=[300,80],angle=30,variance=2)'"},
          {"--covariance", "M", "An explicit matrix, in place of a kernel and its points"},
          {"--times", "T", "Makes the prior D (x) E: unknown number = time * points + point"},
          {"--time-kernel", "EXPR", "D, as a kernel on --times; 'nugget' makes them independent"},
          {"--time-covariance", "M", "D, as an explicit matrix"},
          {"--scale", "T", "A standard-deviation factor per unknown, or per point for all times"},
      }};
  for (const Option& option : GeologyOptions()) group.options.push_back(option);
  return group;
}

OptionGroup ModelOptions() {
  OptionGroup group = OwnPriorOptions();
  group.options.insert(
      group.options.end(),
      {{"--model", "NAME", "A model published on the server, in place of all the above"},
       {"--method", "NAME", "auto (default), dense, fft, h2, h, hodlr or hss"},
       {"--tol", "E",
        "Relative error of the answer (default 1e-6; for estimates and draws 1e-4)"}});
  return group;
}

Count CellsOf(const Grid& grid, bool lonlat) {
  return {grid.size(), "cells", grid.dimension() > 1 ? grid.size() / grid.axes()[0].cells : 0,
          "line of cells along x", Cells{grid, lonlat}};
}

Grid ReadGrid(Inputs& inputs) {
  const std::string text = inputs.arguments().Text("--grid");
  if (!ParseNumber(Split(text, ':')[0]) && inputs.Exists(text)) {
    return ReadRasterGrid(inputs);
  }
  std::vector<GridAxis> axes;
  for (const std::string_view axis : Split(text, ',')) axes.push_back(ParseAxis(axis));
  return Grid(std::move(axes));
}

Prior ReadSinglePrior(Inputs& inputs, const Connection& service) {
  return inputs.arguments().Has("--model") ? FindPublished(inputs.arguments(), service)
                                           : ReadOwnPrior(inputs);
}

Vector ReadPerPoint(Inputs& inputs, const std::string& option, const Prior& prior,
                    bool allow_missing, Names* names) {
  const Geometry& geometry = prior.geometry;
  if (geometry.grid) {
    return inputs.Column(option, CellsOf(*geometry.grid, geometry.lonlat), allow_missing, names);
  }
  if (geometry.mask) {
    const Table table = inputs.Read(
        option, {.allow_missing = true, .allow_raster = true, .allow_names = names != nullptr});
    if (table.rows() * table.cols() == geometry.mask->grid.size()) {
      Vector kept = inputs.Column(option, CellsOf(geometry.mask->grid, geometry.lonlat),
                                  /*allow_missing=*/true, names)(geometry.mask->cells);
      Require(allow_missing || !kept.hasNaN(), "{}: a cell that --mask keeps has no value", option);
      return kept;
    }
  }
  return inputs.Column(option,
                       {.size = prior.points, .noun = "points", .cells = CellsOfPoints(geometry)},
                       allow_missing, names);
}

}  // namespace hcov::cli
