#include "client/cli/measurements.h"

#include <algorithm>

#include "client/cli/sites.h"
#include "client/cli/survey_options.h"
#include "client/formats/text.h"
#include "core/base/error.h"
#include "hcov/detail/rays.h"

namespace hcov::cli {
namespace {

using Piece = decltype(client::PartMeasurement::measurement);

/// Each footprint sees the flux of the last of the prior's times that is not after its own.
SparseMatrix PlaceInTime(const std::string& place, const Matrix& footprints, const Vector& times,
                         const Count& unknowns) {
  constexpr double kSecond = 1.0 / 86400;
  const Vector& starts = unknowns.dates;
  Require(starts.size() > 0 && times.size() > 0 && std::is_sorted(starts.begin(), starts.end()),
          "{}: footprints for a prior with times need dates in the file, and ascending dates in "
          "--times",
          place);
  SparseMatrix placed(footprints.rows(), unknowns.size);
  for (Index row = 0; row < footprints.rows(); ++row) {
    const Index period =
        std::upper_bound(starts.begin(), starts.end(), times[row] + kSecond) - starts.begin() - 1;
    Require(period >= 0,
            "{}: footprint {} is earlier than all of --times, which are the starts of periods",
            place, row + 1);
    placed.startVec(row);
    for (Index point = 0; point < footprints.cols(); ++point) {
      const double value = footprints(row, point);
      if (value != 0) placed.insertBack(row, period * footprints.cols() + point) = value;
    }
  }
  placed.finalize();
  return placed;
}

Table ReadOperator(Inputs& inputs, const std::string& option, const std::string& source,
                   Count unknowns, Vector* times) {
  // Without --obs-times, a raster with the prior's times is one observation of them all.
  unknowns.footprints =
      times != nullptr && (unknowns.times == 0 || inputs.arguments().Has("--obs-times"));
  auto [table, is_raster] = inputs.ReadFor(option, source, unknowns);
  if (is_raster) table.dense.transposeInPlace();
  if (times == nullptr || !is_raster || !table.raster || !AreFootprints(table, unknowns))
    return std::move(table);
  const Vector own = table.raster->time.centres;
  times->conservativeResize(times->size() + own.size());
  times->tail(own.size()) = own;
  if (unknowns.times <= 1) return std::move(table);
  return {.is_sparse = true,
          .sparse = PlaceInTime(fmt::format("{}: {}", option, source), table.dense, own, unknowns)};
}

Count ReadRayPiece(Inputs& inputs, const std::string& option, const Prior& prior, Piece& piece) {
  const std::optional<Grid>& grid = prior.geometry.grid;
  Require(prior.times == 0 && !prior.geometry.mask,
          "--rays need a whole grid at one time; with times or a --mask give --operator");
  if (!grid) {
    Fail(ErrorCode::kInvalidArgument, "--rays needs the cells of a --grid; else give --operator");
  }
  const Matrix rays = ReadRays(inputs, *grid, option);
  if (prior.model.covariance) {
    piece.emplace<client::SparseArray>(TraceRays(*grid, rays));
  } else {
    piece = client::Rays{rays};
  }
  return {rays.rows(), "rays"};
}

Count ReadSitePiece(Inputs& inputs, const std::string& option, const Prior& prior,
                    Measured& measured, Piece& piece) {
  SiteRows rows = ReadSiteRows(inputs, option, prior);
  measured.sites = std::move(rows.places);
  piece = std::move(rows.values);
  return rows.count;
}

Count ReadMatrixPiece(Inputs& inputs, const std::string& option, const Prior& prior,
                      Measured& measured, Piece& piece) {
  Vector times;
  const auto keep = [&](const auto& matrix) {
    piece.emplace<std::decay_t<decltype(matrix)>>(matrix);
    return matrix.values().rows();
  };
  const Index rows = std::visit(keep, ReadMatrix(inputs, option, prior.unknowns, &times));
  if (times.size() == rows) {
    Require(measured.times.size() != rows || measured.times == times,
            "{}: its footprints have other times than those of the other parts", option);
    measured.times = times;
  }
  return {rows, "rows of H"};
}

}  // namespace

client::MeasurementOperator Measured::Operator() const {
  if (pieces.size() == 1 && pieces[0].part.empty()) {
    const Piece& only = pieces[0].measurement;
    if (const auto* dense = std::get_if<client::Array>(&only)) return *dense;
    if (const auto* sparse = std::get_if<client::SparseArray>(&only)) return *sparse;
    if (const auto* rays = std::get_if<client::Rays>(&only)) return *rays;
  }
  return std::vector<client::JointSurvey>{{pieces}};
}

bool HasMeasurement(const Arguments& arguments) {
  return !arguments.PartsOf("--operator").empty() || !arguments.PartsOf("--rays").empty() ||
         !arguments.PartsOf("--sites").empty();
}

Measured ReadMeasured(Inputs& inputs, const Prior& prior) {
  const Arguments& arguments = inputs.arguments();
  arguments.AtMostOneOf({"--operator", "--rays", "--sites"});
  Require(HasMeasurement(arguments), "--operator or --rays is required");
  Measured measured;
  for (const std::string kind : {"--operator", "--rays", "--sites"}) {
    for (const std::string& name : arguments.PartsOf(kind)) {
      const std::string option = name.empty() ? kind : fmt::format("{}.{}", kind, name);
      const Prior& part = FindPart(option, prior, name);
      Piece piece;
      const Count rows = kind == "--rays" ? ReadRayPiece(inputs, option, part, piece)
                         : kind == "--sites"
                             ? ReadSitePiece(inputs, option, part, measured, piece)
                             : ReadMatrixPiece(inputs, option, part, measured, piece);
      Require(measured.pieces.empty() || rows.size == measured.rows.size,
              "{}: {} {}; it must have the {} of the other parts", option, rows.size, rows.noun,
              measured.rows.size);
      measured.rows = rows;
      measured.pieces.push_back({std::move(piece), name});
    }
  }
  for (const Option& own : SiteTableOptions()) {
    Require(measured.sites.size() > 0 || !arguments.Has(own.name), "{} needs --sites", own.name);
  }
  return measured;
}

Count ReadMeasurement(Inputs& inputs, const Prior& prior, client::MeasurementOperator& result) {
  Require(inputs.arguments().Sections("survey").empty(),
          "[[survey]] is for invert and fit; here give one operator at the top of the file");
  const Measured measured = ReadMeasured(inputs, prior);
  result = measured.Operator();
  return measured.rows;
}

std::variant<client::Array, client::SparseArray> ReadMatrix(Inputs& inputs,
                                                            const std::string& option,
                                                            const Count& unknowns, Vector* times) {
  const std::vector<std::string> sources = inputs.arguments().Texts(option);
  // Eigen's sparse matrices are copied where others would move, so they are swapped into place.
  std::vector<SparseMatrix> pieces(sources.size());
  for (std::size_t i = 0; i < sources.size(); ++i) {
    Table table = ReadOperator(inputs, option, sources[i], unknowns, times);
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

Matrix ReadRays(Inputs& inputs, const Grid& grid, const std::string& option) {
  Matrix rays = inputs.Dense(option);
  const int columns = 2 * grid.dimension();
  if (rays.cols() != columns) {
    inputs.RefuseShape(option, rays.rows(), rays.cols(),
                       fmt::format("on a {}-D grid it must have {} columns, the source's "
                                   "coordinates and then the receiver's: choose them with "
                                   "FILE:COLUMNS",
                                   grid.dimension(), columns));
  }
  return rays;
}

}  // namespace hcov::cli
