#include "core/model/checks.h"

#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"

namespace hcov {
namespace {

void CheckSource(const Prior& prior) {
  if (const Field* field = prior.field()) {
    RequireIn("points", field->size() > 0 && field->dimension() > 0,
              "{} by {} values; there must be at least one point", field->size(),
              field->dimension());
    return;
  }
  const auto& matrix = std::get<Array>(prior.source);
  RequireIn("method", prior.method == Method::kAuto || prior.method == Method::kDense,
            "{}; with an explicit covariance it must be auto or dense", MethodName(prior.method));
  RequireIn("covariance", matrix.rows == matrix.columns && matrix.rows > 0,
            "{} by {} values; it must be square and not empty", matrix.rows, matrix.columns);
}

SpaceTime CheckedFactors(const SpaceTime& factors, const Prior& whole) {
  for (const auto& factor : {factors.time, factors.space}) {
    RequireIn(
        "model", factor && !factor->scale && factor->factors() == nullptr,
        "a factor is missing, or has a scale or factors of its own; give the scale to the whole");
  }
  const Prior time = {factors.time->source, {}, Method::kAuto, whole.tolerance, whole.leaf_size};
  const Prior space = {factors.space->source, {}, whole.method, whole.tolerance, whole.leaf_size};
  CheckSource(space);
  const std::optional<Array>& times = factors.times;
  if (times) {
    RequireIn("times", times->columns == 1 && times->rows > 0,
              "{} by {} values; it must be one column, and not empty", times->rows, times->columns);
  }
  InTime([&] {
    CheckSource(time);
    if (time.field()) time.field()->kernel.CheckDimension(1);
  });
  RequireIn("times", times || !time.field(), "not given; a time kernel needs them");
  if (times) {
    RequireIn("time_covariance", times->rows == time.size(),
              "{0} by {0} values; it must have a row and a column per time, {1}", time.size(),
              times->rows);
  }
  // Each size is within the limit, so their product cannot overflow.
  if (const Index size = time.size() * space.size(); size > Grid::kMaxCells) {
    FailIn(
        "model", ErrorCode::kResourceExhausted,
        "{} times and {} points make {} unknowns, and {} for each vector; the limit is {} unknowns",
        time.size(), space.size(), size, FormatBytes(8 * static_cast<double>(size)),
        Grid::kMaxCells);
  }
  return {Share(time), Share(space), times};
}

void CheckRays(const Rays& rays, const Prior& prior) {
  RequireIn("rays", prior.factors() == nullptr,
            "given for a space-time model; they have no time, so give a matrix instead");
  const Field* field = prior.field();
  RequireIn("rays", field != nullptr && field->grid() != nullptr,
            "given for a model without a grid; they need one, so give a matrix instead");
  RequireIn("rays", field->system == CoordinateSystem::kCartesian,
            "given for a lon/lat grid; they need a Cartesian one, so give a matrix instead");
  RequireIn("rays", rays.endpoints.columns == 2 * field->dimension(),
            "{} columns; on a {}-D grid they must have {}, the source's and the receiver's",
            rays.endpoints.columns, field->dimension(), 2 * field->dimension());
}

void CheckTrend(const Trend& trend, const Prior& prior) {
  if (trend.table) CheckVectors("drift", *trend.table, prior);
  if (trend.table || trend.degree <= 0) return;
  RequireIn("drift", trend.degree <= 2, "degree {}; it must be 0, 1 or 2", trend.degree);
  const SpaceTime* factors = prior.factors();
  const std::string_view name = trend.degree == 1 ? "linear" : "quadratic";
  RequireIn("drift", (factors != nullptr ? *factors->space : prior).field() != nullptr,
            "{}; an explicit covariance has no coordinates, so give the terms as a table", name);
  RequireIn("drift", factors == nullptr || factors->times.has_value(),
            "{}; it has terms in time, so give the times, or the terms as a table", name);
}

void CheckSiteTable(std::string_view name, bool at_sites, bool at_targets) {
  const std::string field = fmt::format("site_{}", name);
  RequireIn(field, at_sites || !at_targets,
            "not given; where {} is a table for the targets, the sites need one too", name);
  RequireIn(field, !at_sites || at_targets,
            "given, but {} is not a table for the targets; give both tables or neither", name);
}

void CheckSites(const Sites& sites, const Trend& trend, const Data& data, const Prior& prior) {
  RequireSpaceOnly(prior, "kriging");
  RequireIn("covariance", prior.field() != nullptr,
            "an explicit matrix says nothing of the sites; kriging needs a kernel");
  CheckTrend(trend, prior);
  const Index rows = sites.points.rows;
  RequireIn("sites", rows > 0, "0 by {} values; there must be at least one site",
            sites.points.columns);
  RequireIn("sites", sites.points.columns == prior.field()->dimension(),
            "{} columns; they must have the dimension of the targets, {}", sites.points.columns,
            prior.field()->dimension());
  CheckSiteTable("scale", sites.scale.has_value(), prior.scale.has_value());
  CheckSiteTable("drift", sites.drift.has_value(), trend.table.has_value());
  CheckSiteTable("prior_mean", sites.prior_mean.has_value(), data.prior_mean.array.has_value());
  CheckColumn("site_scale", sites.scale, rows, "site");
  CheckColumn("site_prior_mean", sites.prior_mean, rows, "site");
  if (!sites.drift || !trend.table) return;
  RequireIn("site_drift", sites.drift->rows == rows && sites.drift->columns == trend.table->columns,
            "{} by {} values; it must have a row per site, {}, and the columns of the drift at the "
            "targets, {}",
            sites.drift->rows, sites.drift->columns, rows, trend.table->columns);
}

// Distances on the sphere are those of a space of three dimensions.
int DimensionOfDistances(const Field& field) {
  return field.system == CoordinateSystem::kCartesian ? static_cast<int>(field.dimension()) : 3;
}

}  // namespace

SpaceTime SpaceTime::Of(Prior time, Prior space) {
  std::optional<Array> times;
  if (const Field* field = time.field()) {
    times = field->grid() ? Array(field->grid()->Centres()) : std::get<Array>(field->locations);
    time.source = Field{*times, field->kernel};
  }
  return {Share(std::move(time)), Share(std::move(space)), std::move(times)};
}

// NOLINTBEGIN(misc-no-recursion): factors have no factors.
Index Prior::size() const {
  if (factors()) return factors()->time->size() * factors()->space->size();
  return field() ? field()->size() : std::get<Array>(source).rows;
}

bool HasPriorVariance(const Prior& prior) {
  if (const SpaceTime* factors = prior.factors()) {
    return HasPriorVariance(*factors->time) && HasPriorVariance(*factors->space);
  }
  const Field* field = prior.field();
  return field == nullptr || field->kernel.RequiredDriftDegree(DimensionOfDistances(*field)) == -1;
}
// NOLINTEND(misc-no-recursion)

void RequireOrdinary(const Prior& prior, std::string_view who) {
  const auto require = [&](const Prior& part) {
    if (HasPriorVariance(part)) return;
    FailIn("kernel", ErrorCode::kInvalidArgument,
           "{} is not positive definite in {} dimensions; {} an ordinary covariance, not a "
           "generalized one",
           part.field()->kernel.ToString(), DimensionOfDistances(*part.field()), who);
  };
  const SpaceTime* factors = prior.factors();
  require(factors != nullptr ? *factors->space : prior);
  if (factors != nullptr) InTime([&] { require(*factors->time); });
}

void RequireSpaceOnly(const Prior& prior, std::string_view what) {
  RequireIn("time", prior.factors() == nullptr,
            "given; {} takes no space-time prior, so give time as one more coordinate, with a "
            "length of its own",
            what);
}

Error OfTimeFactor(const Error& error) {
  const std::string_view field = FieldOf(error);
  if (field != "kernel" && field != "covariance") return Within("time", error);
  return {error.code(), error.detail(), {fmt::format("time_{}", field)}};
}

Prior Checked(Prior prior, double default_tolerance) {
  if (prior.tolerance == 0) prior.tolerance = default_tolerance;
  CheckTolerance(prior.tolerance);
  if (prior.factors()) {
    prior.source = CheckedFactors(*prior.factors(), prior);
  } else {
    CheckSource(prior);
  }
  CheckColumn("scale", prior.scale, prior.size(), UnknownUnit(prior));
  return prior;
}

std::string UnknownUnit(const Prior& prior) {
  const SpaceTime* factors = prior.factors();
  if (factors == nullptr) return "unknown";
  return fmt::format("unknown ({} times and {} points; unknown number = time * points + point)",
                     factors->time->size(), factors->space->size());
}

void CheckColumn(std::string_view field, const std::optional<Array>& array, Index size,
                 std::string_view unit) {
  if (!array) return;
  RequireIn(field, array->columns == 1, "{} columns; it must have 1", array->columns);
  RequireIn(field, array->rows == size, "{} values; it must have one per {}, {}", array->rows, unit,
            size);
}

void CheckVectors(std::string_view field, const Array& array, const Prior& prior) {
  RequireIn(field, array.rows == prior.size(), "{} rows; it must have one per {}, {}", array.rows,
            UnknownUnit(prior), prior.size());
  RequireIn(field, array.columns > 0, "0 columns; it must have at least 1");
}

void CheckMatrix(std::string_view field, const AnyMatrix& matrix, const Prior& prior) {
  const Index columns = ShapeOf(matrix).second;
  RequireIn(field, columns == prior.size(), "{} columns; it must have one per {}, {}", columns,
            UnknownUnit(prior), prior.size());
}

void CheckNoise(const Values& noise, Index rows, std::string_view unit) {
  if (!noise.array || noise.array->is_vector) {
    CheckColumn("noise", noise.array, rows, unit);
    return;
  }
  RequireIn("noise", noise.array->rows == rows && noise.array->columns == rows,
            "{} by {} values; it must have a row and a column per {}, {}", noise.array->rows,
            noise.array->columns, unit, rows);
}

void CheckPriorMean(const Values& mean, const Prior& prior) {
  CheckColumn("prior_mean", mean.array, prior.size(), UnknownUnit(prior));
  RequireIn("prior_mean", std::isfinite(mean.constant), "{}; it must be finite", mean.constant);
}

std::optional<AnyMatrix> MatrixOf(const Measurement& measurement) {
  if (const auto* dense = std::get_if<Array>(&measurement)) return *dense;
  if (const auto* sparse = std::get_if<SparseArray>(&measurement)) return *sparse;
  return std::nullopt;
}

Index RowsOf(const Measurement& measurement, const Prior& prior) {
  if (const auto matrix = MatrixOf(measurement)) return ShapeOf(*matrix).first;
  if (const auto* rays = std::get_if<Rays>(&measurement)) return rays->endpoints.rows;
  const auto* sites = std::get_if<Sites>(&measurement);
  return sites != nullptr ? sites->points.rows : prior.size();
}

void CheckLinearSurvey(const Survey& survey, const Prior& prior) {
  const auto matrix = MatrixOf(survey.measurement);
  const auto* rays = std::get_if<Rays>(&survey.measurement);
  RequireIn("operator", matrix || rays != nullptr, "not given; a survey needs a matrix or rays");
  if (matrix) CheckMatrix("operator", *matrix, prior);
  if (rays != nullptr) CheckRays(*rays, prior);
  CheckNoise(survey.noise, RowsOf(survey.measurement, prior), "observation");
  CheckTrend(survey.drift, prior);
}

void CheckSurvey(const Survey& survey, const Data& data, const Prior& prior) {
  const Index rows = RowsOf(survey.measurement, prior);
  std::string_view unit = "row of the operator";
  if (const auto* sites = std::get_if<Sites>(&survey.measurement)) {
    unit = "site";
    CheckSites(*sites, survey.drift, data, prior);
    CheckNoise(survey.noise, rows, unit);
  } else if (std::holds_alternative<std::monostate>(survey.measurement)) {
    unit = "point";
    CheckNoise(survey.noise, rows, "observation");
    CheckTrend(survey.drift, prior);
  } else {
    CheckLinearSurvey(survey, prior);
  }
  CheckColumn("observations", data.observations, rows, unit);
  CheckPriorMean(data.prior_mean, prior);
}

}  // namespace hcov
