#include "server/rpc/decode.h"

#include <cmath>

#include "core/operator/tighten.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/solve.pb.h"
#include "server/cache/memory.h"
#include "server/layers/space_time.h"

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

Kernel ParseKernel(const std::string& expression) {
  Require(expression.size() <= kLongestKernel, "kernel: {} bytes long; the limit is {}",
          expression.size(), kLongestKernel);
  return Kernel::Parse(expression);
}

KernelInput DecodeKernel(const ArrayDecoder& arrays, const v1::Model& model) {
  GeometryInput geometry = DecodeGeometry(arrays, model.geometry());
  Require(!model.kernel().empty(), "kernel: not given; points and grids need one");
  return {std::move(geometry), ParseKernel(model.kernel())};
}

DenseInput DecodeSquare(const ArrayDecoder& arrays, std::string_view field,
                        const v1::Array& array) {
  DenseInput matrix = arrays.Dense(field, array);
  Require(matrix.rows == matrix.columns && matrix.rows > 0, "{}; it must be square and not empty",
          matrix.Describe());
  return matrix;
}

DenseInput DecodeExplicit(const ArrayDecoder& arrays, const v1::Model& model, Method method) {
  Require(!model.has_geometry() && model.kernel().empty(),
          "covariance: given together with {}; it takes the place of the kernel and its points",
          model.has_geometry() ? "a geometry" : "a kernel");
  Require(method == Method::kAuto || method == Method::kDense,
          "method: {}; with an explicit covariance it must be auto or dense", MethodName(method));
  return DecodeSquare(arrays, "covariance", model.covariance());
}

ModelInput DecodeTimeFactor(const ArrayDecoder& arrays, const v1::TimeFactor& time,
                            const std::optional<DenseInput>& times) {
  ModelInput factor;
  if (time.has_covariance()) {
    Require(time.kernel().empty(),
            "time_covariance: given together with a time kernel; it takes its place");
    const DenseInput matrix = DecodeSquare(arrays, "time_covariance", time.covariance());
    if (times) {
      Require(times->rows == matrix.rows, "{}; it must have a row and a column per time, {}",
              matrix.Describe(), times->rows);
    }
    factor.source = matrix;
    return factor;
  }
  Require(!time.kernel().empty(), "time_kernel: not given; time needs a kernel or a covariance");
  if (!times) Fail(ErrorCode::kInvalidArgument, "times: not given; a time kernel needs them");
  InTime([&] {
    Kernel kernel = ParseKernel(time.kernel());
    kernel.CheckDimension(1);
    factor.source = KernelInput{{*times}, std::move(kernel)};
  });
  return factor;
}

SpaceTimeInput DecodeSpaceTime(const ArrayDecoder& arrays, const v1::TimeFactor& time,
                               const ModelInput& space) {
  std::optional<DenseInput> times;
  if (time.has_times()) {
    times = arrays.Dense("times", time.times());
    Require(times->columns == 1 && times->rows > 0, "{}; it must be one column, and not empty",
            times->Describe());
  }
  ModelInput factor = DecodeTimeFactor(arrays, time, times);
  factor.tolerance = space.tolerance;
  // Each size is within the limit, so their product cannot overflow.
  if (const Index size = factor.size() * space.size(); size > Grid::kMaxCells) {
    Fail(ErrorCode::kResourceExhausted,
         "model: {} times and {} points make {} unknowns, and {} for each vector; the limit is {} "
         "unknowns",
         factor.size(), space.size(), size, FormatBytes(8 * static_cast<double>(size)),
         Grid::kMaxCells);
  }
  return {std::make_shared<const ModelInput>(std::move(factor)),
          std::make_shared<const ModelInput>(space), times};
}

RaysInput DecodeRays(const ArrayDecoder& arrays, const v1::Array& rays, const ModelInput& model) {
  Require(model.factors() == nullptr,
          "rays: given for a space-time model; they have no time, so give a matrix instead");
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
  if (survey.has_rays()) {
    RaysInput rays = DecodeRays(arrays, survey.rays(), model);
    input.rows = rays.endpoints.rows;
    input.measurement = std::move(rays);
  } else {
    Require(survey.matrix().storage_case() != v1::Matrix::STORAGE_NOT_SET,
            "operator: not given; a survey needs a matrix or rays");
    MatrixInput matrix = DecodeMatrix(arrays, "operator", survey.matrix(), model);
    input.rows = matrix.rows;
    input.measurement = std::move(matrix);
  }
}

}  // namespace

std::string UnknownUnit(const ModelInput& model) {
  const SpaceTimeInput* factors = model.factors();
  if (factors == nullptr) return "unknown";
  return fmt::format("unknown ({} times and {} points; unknown number = time * points + point)",
                     factors->time->size(), factors->space->size());
}

MatrixInput DecodeMatrix(const ArrayDecoder& arrays, std::string_view field,
                         const v1::Matrix& matrix, const ModelInput& model) {
  MatrixInput input = arrays.AnyMatrix(field, matrix);
  Require(input.columns == model.size(), "{}: {} columns; it must have one per {}, {}", field,
          input.columns, UnknownUnit(model), model.size());
  return input;
}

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
  const SpaceTimeInput* factors = model.factors();
  const std::string_view name = degree == 1 ? "linear" : "quadratic";
  Require(degree <= 0 || (factors != nullptr ? *factors->space : model).field() != nullptr,
          "drift: {}; an explicit covariance has no coordinates, so give the terms as a table",
          name);
  Require(degree <= 0 || factors == nullptr || factors->times.has_value(),
          "drift: {}; it has terms in time, so give the times, or the terms as a table", name);
  return {.degree = degree};
}

ModelInput DecodeModel(const ArrayDecoder& arrays, const v1::Model& model,
                       double default_tolerance) {
  ModelInput input;
  input.method = DecodeMethod(model.method());
  input.tolerance = model.has_tolerance() ? model.tolerance() : default_tolerance;
  input.tolerance_is_given = model.has_tolerance();
  CheckTolerance(input.tolerance);
  if (model.has_covariance()) {
    input.source = DecodeExplicit(arrays, model, input.method);
  } else {
    input.source = DecodeKernel(arrays, model);
  }
  if (model.has_time()) input.source = DecodeSpaceTime(arrays, model.time(), input);
  if (model.has_scale()) {
    input.scale = arrays.Column("scale", model.scale(), input.size(), UnknownUnit(input));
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
  Require(input.rows == model.size(), "{}: {} rows; it must have one per {}, {}", field, input.rows,
          UnknownUnit(model), model.size());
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
  if (mean.has_values()) {
    return arrays.Column("prior_mean", mean.values(), model.size(), UnknownUnit(model));
  }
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
  input.noise = DecodeNoise(arrays, request.noise(), model.size(), UnknownUnit(model));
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
