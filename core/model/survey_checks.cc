// The part of checks.h that is about surveys: their measurements, noise and drift.

#include <fmt/format.h>

#include <algorithm>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/fields.h"
#include "core/model/parts.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

void CheckRays(const Rays& rays, const Prior& whole) {
  const Prior& prior = Located(whole);
  RequireIn("rays", prior.field() || BlocksOf(whole).empty(),
            "given for a prior of several parts; name the part that they cross");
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

// NOLINTNEXTLINE(misc-no-recursion): the trend of a part has no parts.
void CheckTrend(const Trend& trend, const Prior& whole) {
  std::set<std::string_view> seen;
  for (const auto& [name, degree, table] : trend.parts) {
    RequireIn("drift", !name.empty() && seen.insert(name).second,
              "the part '{}' has no name, or two trends", name);
    if (const Index variables = std::ssize(VariablesOf(whole)); variables > 0) {
      FindVariable("drift", whole, name);
      RequireIn(
          "drift",
          !table || ((table->rows == whole.size() || table->rows * variables == whole.size()) &&
                     table->columns > 0),
          "{} rows for '{}'; its table must have one per point, {}", table ? table->rows : 0, name,
          whole.size() / variables);
      if (!table) CheckTrend({degree}, whole);
      continue;
    }
    const Member part = FindPart("drift", whole, name);
    const Trend own = {degree, table};
    part.Blamed([&] { CheckTrend(own, part.prior); });
  }
  if (!trend.parts.empty()) return;
  const Prior& prior = Located(whole);
  if (trend.table) CheckVectors("drift", *trend.table, prior);
  if (trend.table || trend.degree <= 0) return;
  RequireIn("drift", trend.degree <= 2, "degree {}; it must be 0, 1 or 2", trend.degree);
  const SpaceTime* factors = prior.factors();
  const std::string_view name = trend.degree == 1 ? "linear" : "quadratic";
  RequireIn("drift", prior.field() || factors != nullptr || BlocksOf(whole).empty(),
            "{}; the parts of a prior have no coordinates in common, so give it by part", name);
  RequireIn("drift", (factors != nullptr ? *factors->space : prior).field() != nullptr,
            "{}; an explicit covariance has no coordinates, so give the terms as a table", name);
  RequireIn("drift", factors == nullptr || factors->times || !factors->variables.empty(),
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
  const Prior& located = Located(prior);
  RequireIn("covariance", SpaceOf(located).field() != nullptr,
            "an explicit matrix says nothing of the sites; kriging needs a kernel");
  CheckTrend(trend, prior);
  const Index rows = sites.points.rows;
  RequireIn("sites", rows > 0, "0 by {} values; there must be at least one site",
            sites.points.columns);
  CheckSiteColumns(sites, located, "targets");
  CheckSiteTable("scale", sites.scale.has_value(), located.scale.has_value());
  const auto has_table = [](const Trend::OfPart& own) { return own.table.has_value(); };
  CheckSiteTable("drift", sites.drift.has_value(),
                 trend.table || std::ranges::any_of(trend.parts, has_table));
  CheckSiteTable("prior_mean", sites.prior_mean.has_value(), data.prior_mean.array.has_value());
  CheckColumn("site_scale", sites.scale, rows, "site");
  CheckColumn("site_prior_mean", sites.prior_mean, rows, "site");
  if (!sites.drift || !trend.table) return;
  RequireIn("site_drift", sites.drift->rows == rows && sites.drift->columns == trend.table->columns,
            "{} by {} values; it must have a row per site, {}, and the columns of the drift at the "
            "targets, {}",
            sites.drift->rows, sites.drift->columns, rows, trend.table->columns);
}

void CheckPieces(const std::vector<Joint::Piece>& pieces, const Prior& prior) {
  RequireIn("operator", !pieces.empty(), "not given; a survey needs a matrix, rays or sites");
  std::set<std::string_view> seen;
  for (const Joint::Piece& piece : pieces) {
    RequireIn("operator",
              seen.insert(piece.part).second && (pieces.size() == 1 || !piece.part.empty()),
              "given twice for the same unknowns; give one for all, or one for each part");
    const Member part = FindPart("operator", prior, piece.part);
    part.Blamed([&] {
      const Measurement measurement = MeasurementOf(piece);
      if (const auto matrix = MatrixOf(measurement)) CheckMatrix("operator", *matrix, part.prior);
      if (const auto* rays = std::get_if<Rays>(&measurement)) CheckRays(*rays, part.prior);
      RequireIn("operator", RowsOf(piece) == RowsOf(pieces.front()),
                "{} rows; it must have as many as that of the part '{}', {}", RowsOf(piece),
                pieces.front().part, RowsOf(pieces.front()));
    });
  }
}

// What errors call one of so many surveys.
Member NameSurvey(std::size_t number, std::size_t count) {
  if (count == 1) return {};
  return {.prior = {}, .path = {fmt::format("survey {}", number + 1)}};
}

void CheckJoint(const Joint& joint, const Prior& prior) {
  RequireIn("surveys", !joint.surveys.empty(), "none; there must be at least one");
  for (std::size_t i = 0; i < joint.surveys.size(); ++i) {
    NameSurvey(i, joint.surveys.size()).Blamed([&] { CheckPieces(joint.surveys[i], prior); });
  }
}

// The pieces of each survey that a measurement holds.
std::vector<std::vector<Joint::Piece>> SurveysOf(const Measurement& measurement) {
  return std::visit(
      []<typename Form>(const Form& form) -> std::vector<std::vector<Joint::Piece>> {
        if constexpr (std::is_same_v<Form, Joint>) {
          return form.surveys;
        } else if constexpr (std::is_same_v<Form, std::monostate>) {
          return {{}};
        } else {
          return {{Joint::Piece{form}}};
        }
      },
      measurement);
}

}  // namespace

Joint AsJoint(const Measurement& measurement) { return {SurveysOf(measurement)}; }

Survey JoinSurveys(const std::vector<Survey>& surveys) {
  RequireIn("surveys", !surveys.empty(), "none; there must be at least one");
  Joint joint;
  std::vector<std::pair<std::string, Prior>> noises;
  for (std::size_t i = 0; i < surveys.size(); ++i) {
    NameSurvey(i, surveys.size()).Blamed([&] {
      const Joint own = AsJoint(surveys[i].measurement);
      joint.surveys.insert(joint.surveys.end(), own.surveys.begin(), own.surveys.end());
      if (surveys.size() == 1) return;
      const Index rows = RowsOf(own, {});
      RequireIn("operator", rows > 0, "not given, or without rows; leave this survey out");
      CheckNoise(surveys[i].noise, rows, "observation");
      RequireIn("noise", surveys[i].noise.constant >= 0, "{}; a variance must be at least 0",
                surveys[i].noise.constant);
      noises.emplace_back(fmt::format("survey{}", i + 1), AsPrior(surveys[i].noise, rows));
    });
  }
  const Survey& first = surveys.front();
  if (surveys.size() > 1) return {joint, Prior{Parts::Blocks(std::move(noises))}, first.drift};
  const bool is_plain =
      joint.surveys.size() == 1 && joint.surveys[0].size() == 1 && joint.surveys[0][0].part.empty();
  return {is_plain ? MeasurementOf(joint.surveys[0][0]) : first.measurement, first.noise,
          first.drift};
}

void CheckSiteColumns(const Sites& sites, const Prior& term, std::string_view points) {
  const Index axes = SpaceOf(term).field()->dimension();
  const SpaceTime* factors = term.factors();
  RequireIn("sites", sites.points.columns == axes + (factors != nullptr ? 1 : 0),
            "{} columns; they must have the dimension of the {}, {}{}", sites.points.columns,
            points, axes,
            factors == nullptr ? ""
                               : (factors->variables.empty() ? ", and one more for the time"
                                                             : ", and one more for the variable"));
}

void CheckNoise(const NoiseModel& noise, Index rows, std::string_view unit) {
  if (noise.covariance) {
    const Index size =
        InNoise([&] { return Checked(*noise.covariance, kAlgebraTolerance).size(); });
    RequireIn("noise", size == rows,
              "{0} by {0} values; it must have a row and a column per {1}, {2}", size, unit, rows);
    return;
  }
  if (!noise.array || noise.array->is_vector) {
    CheckColumn("noise", noise.array, rows, unit);
    return;
  }
  RequireIn("noise", noise.array->rows == rows && noise.array->columns == rows,
            "{} by {} values; it must have a row and a column per {}, {}", noise.array->rows,
            noise.array->columns, unit, rows);
}

std::optional<AnyMatrix> MatrixOf(const Measurement& measurement) {
  if (const auto* dense = std::get_if<Array>(&measurement)) return *dense;
  if (const auto* sparse = std::get_if<SparseArray>(&measurement)) return *sparse;
  return std::nullopt;
}

// NOLINTNEXTLINE(misc-no-recursion): a piece has no pieces.
Index RowsOf(const Measurement& measurement, const Prior& prior) {
  if (const auto matrix = MatrixOf(measurement)) return ShapeOf(*matrix).first;
  if (const auto* rays = std::get_if<Rays>(&measurement)) return rays->endpoints.rows;
  if (const auto* joint = std::get_if<Joint>(&measurement)) {
    Index rows = 0;
    for (const auto& pieces : joint->surveys) rows += pieces.empty() ? 0 : RowsOf(pieces.front());
    return rows;
  }
  const auto* sites = std::get_if<Sites>(&measurement);
  return sites != nullptr ? sites->points.rows : prior.size();
}

// NOLINTNEXTLINE(misc-no-recursion): a piece has no pieces.
Index RowsOf(const Joint::Piece& piece) { return RowsOf(MeasurementOf(piece), {}); }

Measurement MeasurementOf(const Joint::Piece& piece) {
  return std::visit([](const auto& form) { return Measurement(form); }, piece.measurement);
}

bool HasSites(const Measurement& measurement) {
  for (const auto& pieces : SurveysOf(measurement)) {
    for (const Joint::Piece& piece : pieces) {
      if (std::holds_alternative<Sites>(piece.measurement)) return true;
    }
  }
  return false;
}

void CheckLinearSurvey(const Survey& survey, const Prior& prior) {
  const auto matrix = MatrixOf(survey.measurement);
  const auto* rays = std::get_if<Rays>(&survey.measurement);
  const auto* joint = std::get_if<Joint>(&survey.measurement);
  RequireIn("sites", !HasSites(survey.measurement),
            "given; only an inversion, kriging and a fit take them, so give a matrix instead");
  RequireIn("operator", matrix || rays != nullptr || joint != nullptr,
            "not given; a survey needs a matrix or rays");
  if (joint != nullptr) CheckJoint(*joint, prior);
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
  } else if (HasSites(survey.measurement)) {
    CheckJoint(std::get<Joint>(survey.measurement), prior);
    CheckNoise(survey.noise, rows, "observation");
    CheckTrend(survey.drift, prior);
  } else {
    CheckLinearSurvey(survey, prior);
  }
  CheckColumn("observations", data.observations, rows, unit);
  CheckPriorMean(data.prior_mean, prior);
}

}  // namespace hcov
