#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "client/cli/calling.h"
#include "client/cli/connection.h"
#include "client/cli/outputs.h"
#include "client/formats/mesh_mass.h"
#include "core/base/error.h"
#include "hcov/detail/points.h"

namespace hcov::cli {
namespace {

constexpr Index kModesToPlot = 6;
constexpr const char* kExamples =
    R"(  hcov kle --grid 0:1:200,0:1:200 --kernel 'matern(nu=1.5,length=0.2)' --energy 0.95 \
    --plot --out out
  hcov kle --points nodes.csv:x,y,z --kernel 'exponential(length=[10,50,10])' --mass M.mtx \
    --modes 80 --tol 1e-4 --out out)";

client::SparseArray MassOf(const std::string& path, const Geometry& geometry) {
  const Mesh& mesh = *geometry.mesh;
  if (!geometry.lonlat) return MassMatrix(path, mesh, mesh.nodes);
  return MassMatrix(path, mesh,
                    Points(geometry.points.values(), CoordinateSystem::kLonLat).positions());
}

client::EigenmodeOptions ReadOptions(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  const Count& unknowns = prior.unknowns;
  client::EigenmodeOptions options;
  const std::string extent = arguments.OneOf({"--modes", "--energy"});
  const double value = arguments.Number(extent).value_or(0);
  if (extent == "--modes") {
    Require(value >= 1 && value <= static_cast<double>(unknowns.size) && value == std::floor(value),
            "--modes: {}; it must be a whole number from 1 to the number of unknowns, {}", value,
            unknowns.size);
    options.count = static_cast<Index>(value);
  } else {
    Require(value > 0 && value <= 1, "--energy: {}; it must be above 0 and at most 1", value);
    options.energy = value;
  }

  const std::string measure = arguments.AtMostOneOf({"--weights", "--mass"});
  if (measure.empty() && prior.geometry.mesh) {
    Require(prior.times == 0, "--mesh gives a mass matrix in space; with times give --mass too");
    options.mass = MassOf(arguments.Text("--mesh"), prior.geometry);
  }
  if (measure == "--weights") options.weights = inputs.Column(measure, unknowns);
  if (measure != "--mass") return options;
  Table table = inputs.Read(measure);
  if (table.rows() != unknowns.size || table.cols() != unknowns.size) {
    inputs.RefuseShape(
        measure, table.rows(), table.cols(),
        fmt::format("it must have a row and a column for each of the {} unknowns", unknowns.size));
  }
  if (table.is_sparse) {
    options.mass.emplace<client::SparseArray>(table.sparse);
  } else {
    options.mass.emplace<client::Array>(std::move(table.dense));
  }
  return options;
}

void Run(const Arguments& arguments) {
  Outputs outputs(arguments);
  Inputs inputs(arguments);
  arguments.AtMostOneOf({"--mesh", "--model"});
  const Connection service(arguments);
  const Prior prior = ReadPrior(inputs, service);
  const client::EigenmodeOptions options = ReadOptions(inputs, prior);
  outputs.Locate(prior);

  const client::EigenmodeResult result =
      service->Eigenmodes(prior.model, options, Calling(arguments).options());

  const Vector& values = result.eigenvalues;
  const Index count = values.size();
  outputs.Write("eigenvalues", values);
  outputs.WriteField({"modes", "Karhunen-Loeve modes", result.modes, "mode"});
  for (Index j = 0; j < std::min(count, kModesToPlot); ++j) {
    outputs.Plot(fmt::format("mode{}", j + 1), result.modes.col(j), prior.geometry,
                 fmt::format("Mode {}, eigenvalue {:.4g}", j + 1, values[j]));
  }
  outputs.Record("modes", count);
  outputs.Record("captured", result.captured);
  outputs.Record("total_variance", result.total_variance);
  outputs.Record("residuals",
                 std::vector<double>(result.residuals.begin(), result.residuals.end()));
  outputs.Summarize("kle", fmt::format("{} unknowns, {} mode{}", prior.unknowns.size, count,
                                       count == 1 ? "" : "s"));
  outputs.Summarize("eigenvalues", fmt::format("{:.6g} to {:.6g}", values[0], values[count - 1]));
  outputs.Summarize("captured", fmt::format("{:.6g}% of a total variance of {:.6g}",
                                            100 * result.captured, result.total_variance));
  outputs.Summarize(result.report);
  outputs.Finish(result.report, inputs);
}

}  // namespace

Command KleCommand() {
  const OptionGroup own = {
      "Modes",
      {{"--modes", "K", "How many modes"},
       {"--energy", "F", "Or the share of the variance that they must capture, such as 0.95"},
       {"--weights", "T", "A quadrature weight per unknown (default: 1)"},
       {"--mass", "M", "Or a symmetric positive definite mass matrix"},
       {"--mesh", "FILE",
        "Gmsh or VTK triangles or tetrahedra: gives the points and the mass matrix"}}};
  return {"kle",
          "Find the leading Karhunen-Loeve modes: Q M phi = lambda phi",
          {ModelOptions(), own, CommonOptions(), RunOptions(), ServerOptions()},
          kExamples,
          Run};
}

}  // namespace hcov::cli
