#include "client/cli/survey_options.h"

#include <filesystem>

#include "client/cli/noise_options.h"
#include "client/formats/columns.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "hcov/detail/rays.h"

namespace hcov::cli {
namespace {

/// These two return the number of observations.
Index ReadRayOperator(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result) {
  const std::optional<Grid>& grid = prior.geometry.grid;
  Require(prior.times == 0 && !prior.geometry.mask,
          "--rays need a whole grid at one time; with times or a --mask give --operator");
  if (!grid) {
    Fail(ErrorCode::kInvalidArgument, "--rays needs the cells of a --grid; else give --operator");
  }
  const Matrix rays = ReadRays(inputs, *grid);
  if (prior.model.covariance) {
    result.emplace<client::SparseArray>(TraceRays(*grid, rays));
  } else {
    result = client::Rays{rays};
  }
  return rays.rows();
}

Index ReadMatrixOperator(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result) {
  return std::visit(
      [&](const auto& matrix) {
        result = matrix;
        return matrix.values().rows();
      },
      ReadMatrix(inputs, "--operator", prior.unknowns));
}

}  // namespace

OptionGroup NoiseOptions(const std::string& default_noise) {
  return {
      "Observations",
      {{"--noise", "V|T|M", "Error variance: one, one per observation, or a matrix"},
       {"--noise-sd", "V|T", "The same as standard deviations (default: " + default_noise + ")"}}};
}

OptionGroup MeasurementOptions(const std::string& default_noise) {
  OptionGroup group = NoiseOptions(default_noise);
  group.options.insert(
      group.options.begin(),
      {{"--operator", "M",
        "H: a row per observation and a column per unknown; repeat it to add rows",
        /*required=*/false, /*repeatable=*/true},
       {"--rays", "T", "Straight rays in place of H: source, then receiver coordinates"}});
  return group;
}

OptionGroup ObservationOptions() {
  return {"Observations",
          {{"--obs", "T", "The observations; NaN or an empty cell is a missing one", true},
           {"--drift", "NAME|T", "Unknown trend: none, constant (default), linear, quadratic"},
           {"--prior-mean", "V|T", "Known mean (default 0); fully known with --drift none"}}};
}

OptionGroup SurveyOptions() {
  OptionGroup group = MeasurementOptions();
  for (const Option& option : ObservationOptions().options) group.options.push_back(option);
  return group;
}

Count ReadMeasurement(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result) {
  return inputs.arguments().OneOf({"--operator", "--rays"}) == "--rays"
             ? Count{ReadRayOperator(inputs, prior, result), "rays"}
             : Count{ReadMatrixOperator(inputs, prior, result), "rows of H"};
}

Observations ReadObservations(Inputs& inputs, const Prior& prior) {
  Observations read;
  const Count count = ReadMeasurement(inputs, prior, read.survey.measurement);
  read.values = inputs.Column("--obs", count, /*allow_missing=*/true);
  read.survey.noise = ReadNoise(inputs, count, {.observations = &read.values});
  read.survey.drift = ReadDrift(inputs, prior.unknowns);
  read.prior_mean = ReadPriorMean(inputs, prior.unknowns);
  return read;
}

std::variant<client::Array, client::SparseArray> ReadMatrix(Inputs& inputs,
                                                            const std::string& option,
                                                            const Count& unknowns) {
  const std::vector<std::string> sources = inputs.arguments().Texts(option);
  // Eigen's sparse matrices are copied where others would move, so they are swapped into place.
  std::vector<SparseMatrix> pieces(sources.size());
  for (std::size_t i = 0; i < sources.size(); ++i) {
    auto [table, is_raster] = inputs.ReadFor(option, sources[i], unknowns);
    if (is_raster) table.dense.transposeInPlace();
    // A 1-D array reads as a column.
    if (!table.is_sparse && table.cols() == 1 && table.rows() == unknowns.size) {
      table.dense.resize(1, unknowns.size);
    }
    Require(table.cols() == unknowns.size,
            "{}: {} has {} row{} and {} column{}; it must have a column for each of the {} {}",
            option, sources[i], table.rows(), table.rows() == 1 ? "" : "s", table.cols(),
            table.cols() == 1 ? "" : "s", unknowns.size, unknowns.noun);
    if (!table.is_sparse && sources.size() == 1) return client::Array(std::move(table.dense));
    if (!table.is_sparse) table.sparse = table.dense.sparseView();
    pieces[i].swap(table.sparse);
  }
  return client::SparseArray::FromPieces(std::move(pieces));
}

client::Drift ReadDrift(Inputs& inputs, const Count& unknowns) {
  const std::string text = inputs.arguments().Text("--drift", "constant");
  if (text == "none") return client::Trend::kNone;
  if (text == "constant") return client::Trend::kConstant;
  if (text == "linear") return client::Trend::kLinear;
  if (text == "quadratic") return client::Trend::kQuadratic;
  Require(std::filesystem::exists(TableSource::Parse(text).path),
          "--drift: '{}'; it must be none, constant, linear, quadratic or an existing file", text);
  return client::Array(inputs.Rows("--drift", unknowns));
}

client::PriorMean ReadPriorMean(Inputs& inputs, const Count& unknowns) {
  const Arguments& arguments = inputs.arguments();
  if (!arguments.Has("--prior-mean") || arguments.IsNumber("--prior-mean")) {
    return arguments.Number("--prior-mean").value_or(0);
  }
  return client::Array(inputs.Column("--prior-mean", unknowns));
}

Matrix ReadRays(Inputs& inputs, const Grid& grid) {
  Matrix rays = inputs.Dense("--rays");
  const int columns = 2 * grid.dimension();
  if (rays.cols() != columns) {
    inputs.RefuseShape("--rays", rays.rows(), rays.cols(),
                       fmt::format("on a {}-D grid it must have {} columns, the source's "
                                   "coordinates and then the receiver's: choose them with "
                                   "FILE:COLUMNS",
                                   grid.dimension(), columns));
  }
  return rays;
}

}  // namespace hcov::cli
