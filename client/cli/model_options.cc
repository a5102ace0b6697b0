#include "client/cli/model_options.h"

#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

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
       "--grid: {}; each axis must be LOWER:UPPER:CELLS, with a whole number of cells up to {}",
       Quoted(text), Grid::kMaxCells);
}

void ReadGeometry(Inputs& inputs, Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  Geometry& geometry = prior.geometry;
  geometry.lonlat = arguments.Has("--lonlat");
  if (arguments.Has("--covariance") && arguments.AtMostOneOf({"--grid", "--points"}).empty())
    return;
  if (arguments.OneOf({"--grid", "--points"}) == "--grid") {
    prior.unknowns.size = geometry.grid.emplace(ParseGrid(arguments.Text("--grid"))).size();
  } else {
    geometry.points = inputs.Dense("--points");
    prior.unknowns.size = geometry.points.values().rows();
  }
}

/// The geometry, if there is one, stays in the client: it serves only plots and rays.
void ReadExplicitCovariance(Inputs& inputs, Prior& prior) {
  Index& size = prior.unknowns.size;
  prior.model.covariance =
      size > 0 ? inputs.Rows("--covariance", prior.unknowns) : inputs.Dense("--covariance");
  const Matrix& covariance = prior.model.covariance.values();
  size = covariance.rows();
  if (covariance.cols() != size) {
    inputs.RefuseShape("--covariance", size, covariance.cols(), "it must be square");
  }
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

Prior FindPublished(const Arguments& arguments, const Connection& service) {
  for (const Option& own : OwnPriorOptions().options) {
    Require(!arguments.Has(own.name), "--model and {} were both given; a published model is whole",
            own.name);
  }
  Connection::RequireServer(arguments, "--model");
  const client::PublishedModel published = service->FindModel(arguments.Text("--model"));
  Prior prior;
  prior.model.name = published.name;
  prior.unknowns.size = published.unknowns;
  prior.geometry.lonlat = published.lonlat;
  std::vector<GridAxis> axes;
  for (const client::GridAxis& axis : published.grid) {
    axes.push_back({axis.lower, axis.upper, axis.cells});
  }
  if (!axes.empty()) prior.geometry.grid.emplace(std::move(axes));
  return prior;
}

}  // namespace

Option GridOption() {
  return {"--grid", "AXES", "x0:x1:nx[,y0:y1:ny[,z0:z1:nz]]: outer edges and cell counts"};
}

OptionGroup OwnPriorOptions() {
  return {"Prior covariance",
          {
              GridOption(),
              {"--points", "T", "A row of coordinates per unknown, in place of --grid"},
              {"--lonlat", "", "Coordinates are degrees; distances are chords in km"},
              {"--kernel", "EXPR", "Such as 'matern(nu=1.5,length=[300,80],angle=30,variance=2)'"},
              {"--covariance", "M", "An explicit matrix, in place of a kernel and its points"},
              {"--scale", "T", "A standard-deviation factor per unknown"},
          }};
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

Grid ParseGrid(std::string_view text) {
  std::vector<GridAxis> axes;
  for (const std::string_view axis : Split(text, ',')) axes.push_back(ParseAxis(axis));
  return Grid(std::move(axes));
}

Prior ReadOwnPrior(Inputs& inputs) {
  const Arguments& arguments = inputs.arguments();
  Prior prior;
  const bool has_kernel = arguments.OneOf({"--kernel", "--covariance"}) == "--kernel";
  ReadGeometry(inputs, prior);
  if (has_kernel) {
    DescribeKernel(arguments, prior);
  } else {
    ReadExplicitCovariance(inputs, prior);
  }
  if (arguments.Has("--scale")) prior.model.scale = inputs.Column("--scale", prior.unknowns);
  return prior;
}

Prior ReadPrior(Inputs& inputs, const Connection& service) {
  const Arguments& arguments = inputs.arguments();
  const std::optional<double> tolerance = arguments.Number("--tol");
  Prior prior = arguments.Has("--model") ? FindPublished(arguments, service) : ReadOwnPrior(inputs);
  prior.model.method = arguments.Text("--method", "auto");
  prior.model.tolerance = tolerance;
  return prior;
}

}  // namespace hcov::cli
