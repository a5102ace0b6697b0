#include "hcov/detail/rays.h"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <numbers>
#include <set>

#include "client/cli/connection.h"
#include "client/cli/outputs.h"
#include "client/cli/survey_options.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "core/base/random.h"

namespace hcov::cli {
namespace {

constexpr const char* kExamples =
    R"(  hcov rays --grid -0.5:5.5:60,0:12.5:125 --rays survey.eas:1-4 --plot --out survey
  hcov rays --grid 0:70:350,0:40:200 --crosswell 12,24 --field slowness.npy --noise-sd 0.01 \
    --seed 7 --out survey)";

/// Sources on the left edge and receivers on the right, each in the middle of an equal stretch.
Matrix CrosswellRays(const Grid& grid, const std::string& counts) {
  constexpr Index kMaxRays = 1'000'000;
  const std::vector<std::string_view> parts = Split(counts, ',');
  const Index sources = ParseInteger(parts.front()).value_or(0);
  const Index receivers = ParseInteger(parts.back()).value_or(0);
  Require(parts.size() == 2 && sources > 0 && receivers > 0 && sources <= kMaxRays / receivers,
          "--crosswell: {}; it must be SOURCES,RECEIVERS, for 1 to {} rays", Quoted(counts),
          kMaxRays);
  Require(grid.dimension() == 2, "--crosswell: the grid is {}-D; it must be 2-D", grid.dimension());
  const GridAxis& x = grid.axes()[0];
  const GridAxis& y = grid.axes()[1];
  const GridAxis left = {y.lower, y.upper, sources};
  const GridAxis right = {y.lower, y.upper, receivers};
  Matrix rays(sources * receivers, 4);
  for (Index ray = 0; ray < rays.rows(); ++ray) {
    rays.row(ray) << x.lower, left.centre(ray / receivers), x.upper, right.centre(ray % receivers);
  }
  return rays;
}

std::vector<std::string> RayColumns(int dimension) {
  std::vector<std::string> names;
  for (const char* end : {"source", "receiver"}) {
    for (int a = 0; a < dimension; ++a) names.push_back(fmt::format("{}_{}", end, "xyz"[a]));
  }
  return names;
}

/// Normal draws by the Box-Muller transform.
Vector DrawNoise(const Arguments& arguments, Index count) {
  const double deviation = arguments.Number("--noise-sd").value_or(0);
  Require(deviation >= 0, "--noise-sd: {}; it must not be negative", deviation);
  const std::int64_t seed = ParseInteger(arguments.Text("--seed", "0")).value_or(-1);
  Require(seed >= 0, "--seed: {}; it must be a whole number from 0",
          Quoted(arguments.Text("--seed")));
  Random random(seed);
  Vector noise(count);
  for (double& value : noise) {
    const double radius = std::sqrt(-2 * std::log1p(-random.Uniform()));
    value = deviation * radius * std::cos(2 * std::numbers::pi * random.Uniform());
  }
  return noise;
}

/// The sources and receivers, each once.
Matrix Ends(const Matrix& rays) {
  const Index dimension = rays.cols() / 2;
  std::set<std::vector<double>> ends;
  for (const auto& ray : rays.rowwise()) {
    ends.emplace(ray.begin(), ray.begin() + dimension);
    ends.emplace(ray.begin() + dimension, ray.end());
  }
  Matrix table(std::ssize(ends), dimension);
  for (Index row = 0; const std::vector<double>& end : ends) {
    table.row(row++) = Eigen::RowVectorXd::Map(end.data(), dimension);
  }
  return table;
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  const Grid grid = ReadGrid(inputs);
  Geometry geometry = {.grid = grid};
  outputs.Locate({.model = {}, .geometry = geometry});
  const Matrix rays = arguments.OneOf({"--rays", "--crosswell"}) == "--rays"
                          ? ReadRays(inputs, grid)
                          : CrosswellRays(grid, arguments.Text("--crosswell"));
  if (outputs.draws()) geometry.sites = Ends(rays);
  const bool has_field = arguments.Has("--field");
  Require(has_field || !arguments.Has("--noise-sd"), "--noise-sd needs a --field");
  const Vector field = has_field ? inputs.Column("--field", CellsOf(grid)) : Vector();
  const Vector noise = DrawNoise(arguments, rays.rows());

  const auto start = std::chrono::steady_clock::now();
  const SparseMatrix lengths = TraceRays(grid, rays);
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
  const Vector coverage = lengths.transpose() * Vector::Ones(rays.rows());

  outputs.Summarize("rays", fmt::format("{} rays through {} of {} cells", rays.rows(),
                                        (coverage.array() > 0).count(), grid.size()));
  outputs.Write("operator", lengths);
  outputs.Write("rays", rays, RayColumns(grid.dimension()));
  outputs.WriteField({"coverage", "Ray length per cell", coverage});
  outputs.Plot("coverage", coverage, geometry, "Ray length per cell", plot::Palette::kMagma);
  if (has_field) {
    const Vector times = lengths * field + noise;
    outputs.Write("times", times);
    outputs.Summarize("times", fmt::format("{:.6g} to {:.6g}", times.minCoeff(), times.maxCoeff()));
    outputs.Plot("field", field, geometry, "Given field");
  } else {
    outputs.WarnIfStale("times");
  }
  client::Report report;
  report.method = "rays";
  report.cache = "built";
  report.error_estimate = 0;
  report.build_seconds = seconds.count();
  outputs.Finish(report, inputs);
}

}  // namespace

Command RaysCommand() {
  Option grid = GridOption();
  grid.required = true;
  const OptionGroup own = {
      "Survey",
      {
          grid,
          {"--rays", "T", "A row per ray: source, then receiver coordinates"},
          {"--crosswell", "S,R",
           "Rays from S even sources on the left to R receivers on the right"},
          {"--field", "T", "A slowness per cell: also write the travel times through it"},
          {"--noise-sd", "V", "Add normal noise of this standard deviation to the times"},
          {"--seed", "S", "The seed of that noise (default 0)"},
      }};
  return {"rays",
          "Trace straight rays through a grid, without a server",
          {own, CommonOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
