#include "server/rpc/decode.h"

#include <cmath>

#include "core/operator/tighten.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/solve.pb.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestKernel = 4096;

Method DecodeMethod(v1::Method method) {
  Require(v1::Method_IsValid(method), "method: {}; it must be a value of hcov.v1.Method",
          static_cast<int>(method));
  static_assert(static_cast<int>(Method::kHss) == v1::Method_MAX, "both are numbered alike");
  return static_cast<Method>(method);
}

GeometryInput DecodeGeometry(const ArrayDecoder& arrays, const v1::Geometry& geometry) {
  const auto system = geometry.lonlat() ? CoordinateSystem::kLonLat : CoordinateSystem::kCartesian;
  if (geometry.has_grid()) {
    std::vector<GridAxis> axes;
    for (const v1::GridAxis& axis : geometry.grid().axes()) {
      axes.push_back({axis.lower(), axis.upper(), axis.cells()});
    }
    return {Grid(std::move(axes)), system};
  }
  Require(geometry.has_points(), "model: no points, grid or covariance; it must have one of them");
  const DenseInput points = arrays.Dense("points", geometry.points());
  Require(points.raw.size() > 0, "{}; there must be at least one point", points.Describe());
  return {points, system};
}

KernelInput DecodeKernel(const ArrayDecoder& arrays, const v1::Model& model) {
  GeometryInput geometry = DecodeGeometry(arrays, model.geometry());
  Require(!model.kernel().empty(), "kernel: not given; points and grids need one");
  Require(model.kernel().size() <= kLongestKernel, "kernel: {} bytes long; the limit is {}",
          model.kernel().size(), kLongestKernel);
  return {std::move(geometry), Kernel::Parse(model.kernel())};
}

DenseInput DecodeExplicit(const ArrayDecoder& arrays, const v1::Model& model, Method method) {
  Require(!model.has_geometry() && model.kernel().empty(),
          "covariance: given together with {}; it takes the place of the kernel and its points",
          model.has_geometry() ? "a geometry" : "a kernel");
  Require(method == Method::kAuto || method == Method::kDense,
          "method: {}; with an explicit covariance it must be auto or dense", MethodName(method));
  DenseInput matrix = arrays.Dense("covariance", model.covariance());
  Require(matrix.rows == matrix.columns && matrix.rows > 0, "{}; it must be square and not empty",
          matrix.Describe());
  return matrix;
}

RaysInput DecodeRays(const ArrayDecoder& arrays, const v1::Array& rays, const ModelInput& model) {
  const GeometryInput* geometry = model.field() ? &model.field()->geometry : nullptr;
  Require(geometry != nullptr && geometry->grid() != nullptr,
          "rays: given for a model without a grid; they need one, so give a matrix instead");
  Require(geometry->system == CoordinateSystem::kCartesian,
          "rays: given for a lon/lat grid; they need a Cartesian one, so give a matrix instead");
  const DenseInput endpoints = arrays.Dense("rays", rays);
  Require(endpoints.columns == 2 * geometry->dimension(),
          "rays: {} columns; on a {}-D grid they must have {}, the source's and the receiver's",
          endpoints.columns, geometry->dimension(), 2 * geometry->dimension());
  return {*geometry->grid(), endpoints};
}

void DecodeMeasurement(const ArrayDecoder& arrays, const v1::Survey& survey,
                       const ModelInput& model, SurveyInput& input) {
  const auto accept = [&](const auto& matrix) {
    Require(matrix.columns == model.size(),
            "operator: {} columns; it must have one per unknown, {}", matrix.columns, model.size());
    input.rows = matrix.rows;
    input.measurement = matrix;
  };
  if (survey.has_rays()) {
    RaysInput rays = DecodeRays(arrays, survey.rays(), model);
    input.rows = rays.endpoints.rows;
    input.measurement = std::move(rays);
  } else if (survey.matrix().has_sparse()) {
    accept(arrays.Sparse("operator", survey.matrix().sparse()));
  } else {
    Require(survey.matrix().has_dense(), "operator: not given; a survey needs a matrix or rays");
    accept(arrays.Dense("operator", survey.matrix().dense()));
  }
}

}  // namespace

Solver DecodeSolver(v1::Solver solver) {
  Require(v1::Solver_IsValid(solver), "solver: {}; it must be a value of hcov.v1.Solver",
          static_cast<int>(solver));
  if (solver == v1::SOLVER_UNSPECIFIED) return Solver::kAuto;
  return solver == v1::SOLVER_DIRECT ? Solver::kDirect : Solver::kIterative;
}

DriftInput DecodeDrift(const ArrayDecoder& arrays, const v1::Drift& drift,
                       const ModelInput& model) {
  if (drift.has_table()) return {.table = DecodeVectors(arrays, "drift", drift.table(), model)};
  Require(v1::Trend_IsValid(drift.trend()), "drift: trend {}; it must be a value of hcov.v1.Trend",
          static_cast<int>(drift.trend()));
  if (drift.trend() == v1::TREND_UNSPECIFIED) return {};
  const int degree = drift.trend() - v1::TREND_CONSTANT;
  Require(degree <= 0 || model.field() != nullptr,
          "drift: {}; an explicit covariance has no coordinates, so give the terms as a table",
          degree == 1 ? "linear" : "quadratic");
  return {.degree = degree};
}

ModelInput DecodeModel(const ArrayDecoder& arrays, const v1::Model& model,
                       double default_tolerance) {
  ModelInput input;
  input.method = DecodeMethod(model.method());
  input.tolerance = model.has_tolerance() ? model.tolerance() : default_tolerance;
  CheckTolerance(input.tolerance);
  if (model.has_covariance()) {
    input.source = DecodeExplicit(arrays, model, input.method);
  } else {
    input.source = DecodeKernel(arrays, model);
  }
  if (model.has_scale()) {
    input.scale = arrays.Column("scale", model.scale(), input.size(), "unknown");
  }
  return input;
}

SurveyInput DecodeSurvey(const ArrayDecoder& arrays, const v1::Survey& survey,
                         const ModelInput& model) {
  SurveyInput input;
  DecodeMeasurement(arrays, survey, model, input);
  input.noise = DecodeNoise(arrays, survey.noise(), input.rows, "observation");
  input.drift = DecodeDrift(arrays, survey.drift(), model);
  return input;
}

DenseInput DecodeVectors(const ArrayDecoder& arrays, std::string_view field, const v1::Array& array,
                         const ModelInput& model) {
  DenseInput input = arrays.Dense(field, array);
  Require(input.rows == model.size(), "{}: {} rows; it must have one per unknown, {}", field,
          input.rows, model.size());
  Require(input.columns > 0, "{}: 0 columns; it must have at least 1", field);
  return input;
}

NoiseInput DecodeNoise(const ArrayDecoder& arrays, const v1::Noise& noise, Index rows,
                       std::string_view unit) {
  if (noise.has_variances()) {
    return {.array = arrays.Column("noise", noise.variances(), rows, unit)};
  }
  if (!noise.has_covariance()) return {.variance = noise.variance()};
  const DenseInput matrix = arrays.Dense("noise", noise.covariance());
  Require(matrix.rows == rows && matrix.columns == rows,
          "{}; it must have a row and a column per {}, {}", matrix.Describe(), unit, rows);
  return {.array = matrix, .is_full = true};
}

std::variant<double, DenseInput> DecodePriorMean(const ArrayDecoder& arrays,
                                                 const v1::PriorMean& mean,
                                                 const ModelInput& model) {
  if (mean.has_values()) return arrays.Column("prior_mean", mean.values(), model.size(), "unknown");
  Require(std::isfinite(mean.constant()), "prior_mean: {}; it must be finite", mean.constant());
  return mean.constant();
}

DataInput DecodeData(const ArrayDecoder& arrays, const v1::InvertRequest& request,
                     const ModelInput& model, const SurveyInput& survey) {
  const DenseInput observations =
      arrays.Column("observations", request.observations(), survey.rows, "row of the operator");
  return {observations, DecodePriorMean(arrays, request.prior_mean(), model),
          DecodeSolver(request.solver())};
}

SolveInput DecodeSolve(const ArrayDecoder& arrays, const v1::SolveRequest& request,
                       const ModelInput& model) {
  Require(request.has_rhs() || request.log_determinant(),
          "rhs: not given; a solve needs one, unless it is for the log-determinant alone");
  SolveInput input;
  input.noise = DecodeNoise(arrays, request.noise(), model.size(), "unknown");
  if (request.has_rhs()) input.rhs = DecodeVectors(arrays, "rhs", request.rhs(), model);
  input.log_determinant = request.log_determinant();
  input.solver = DecodeSolver(request.solver());
  return input;
}

Indices DecodePresentRows(std::span<const std::int64_t> missing, const SurveyInput& survey) {
  Indices present = AllIndices(survey.rows);
  for (const Index row : missing) {
    Require(row >= 0 && row < survey.rows,
            "missing_rows: {}; each must be 0 or more and below the operator's rows, {}", row,
            survey.rows);
    present[row] = -1;
  }
  std::erase(present, -1);
  return present;
}

}  // namespace hcov::server
