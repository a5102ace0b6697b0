#include "core/model/checks.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/fields.h"
#include "core/model/parts.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

constexpr std::size_t kMostTerms = 256;
constexpr std::size_t kLongestName = 64;

void CheckSource(const Prior& prior) {
  if (const Field* field = prior.field()) {
    RequireIn("points", field->size() > 0 && field->dimension() > 0,
              "{} by {} values; there must be at least one point", field->size(),
              field->dimension());
    for (const auto& [name, table] :
         {std::pair("lengths", &field->lengths), {"angles", &field->angles}}) {
      if (!table->has_value()) continue;
      RequireIn(name, (*table)->rows == field->size() && (*table)->columns > 0,
                "{} by {} values; it must have a row per point, {}", (*table)->rows,
                (*table)->columns, field->size());
    }
    if (field->zone) CheckColumn("zones", field->zone->labels, field->size(), "point");
    return;
  }
  const auto* dense = std::get_if<Array>(&prior.source);
  const auto [rows, columns] =
      dense != nullptr ? ShapeOf(*dense) : ShapeOf(std::get<SparseArray>(prior.source));
  RequireIn("method", prior.method == Method::kAuto || prior.method == Method::kDense,
            "{}; with an explicit covariance it must be auto or dense", MethodName(prior.method));
  RequireIn("covariance", rows == columns && rows > 0,
            "{} by {} values; it must be square and not empty", rows, columns);
}

void CheckNames(std::string_view field, const std::vector<std::string>& names) {
  std::set<std::string_view> seen;
  for (const std::string& name : names) {
    const auto is_plain = [](unsigned char c) { return c >= ' ' && c != '/'; };
    // A zone may be called by a number.
    const bool has_dot = field != "zones" && name.find('.') != std::string::npos;
    RequireIn(field,
              !name.empty() && name.size() <= kLongestName && !has_dot &&
                  std::ranges::all_of(name, is_plain),
              "the name '{}'; it must have 1 to {} bytes, and no dot, slash or control character",
              name.substr(0, 2 * kLongestName), kLongestName);
    RequireIn(field, seen.insert(name).second, "two are named '{}'", name);
  }
}

SpaceTime CheckedFactors(const SpaceTime& factors, const Prior& whole) {
  for (const auto& factor : {factors.time, factors.space}) {
    RequireIn(
        "model", factor && !factor->scale && factor->factors() == nullptr,
        "a factor is missing, or has a scale or factors of its own; give the scale to the whole");
    RequireIn(
        "model",
        factor->multiple == 1 && (factor->field() || std::holds_alternative<Array>(factor->source)),
        "a factor in time or space must be a kernel or a dense matrix, without a multiple");
  }
  const Prior time = {factors.time->source, {}, Method::kAuto, whole.tolerance, whole.leaf_size};
  const Prior space = {factors.space->source, {}, whole.method, whole.tolerance, whole.leaf_size};
  CheckSource(space);
  const std::optional<Array>& times = factors.times;
  if (!factors.variables.empty()) {
    RequireIn("variables", !time.field() && !times,
              "given with times; a prior has one or the other");
    CheckNames("variables", factors.variables);
    CheckCoregionalization(std::get<Array>(time.source), factors.variables);
  }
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
  return {Share(time), Share(space), times, factors.variables};
}

// Each point must be in the zone of some term. A zone on its own is then a plain kernel.
Prior WithZonesChecked(Prior prior) {
  struct Claims {
    Member first;
    std::set<double> labels;
  };
  std::vector<Claims> all;
  for (const Member& leaf : LeavesOf(prior)) {
    const Zone* zone = ZoneOf(leaf.prior);
    if (zone == nullptr) continue;
    RequireIn("zones", std::isfinite(zone->label), "the label {}; it must be finite", zone->label);
    if (!zone->name.empty()) CheckNames("zones", {zone->name});
    auto same = std::ranges::find_if(all, [&](const Claims& claims) {
      return claims.first.first == leaf.first &&
             AreSame(ZoneOf(claims.first.prior)->labels, zone->labels);
    });
    if (same == all.end()) same = all.insert(same, {leaf, {}});
    same->labels.insert(zone->label);
  }
  for (Claims& claims : all) {
    if (!claims.first.path.empty()) claims.first.path.pop_back();
    claims.first.Blamed(
        [&] { CheckLabels("zones", ZoneOf(claims.first.prior)->labels, claims.labels); });
  }
  if (prior.parts() || all.empty()) return prior;
  Field field = *SpaceOf(prior).field();
  field.zone.reset();
  return WithField(std::move(prior), std::move(field));
}

Prior CheckedWithin(Prior prior, double default_tolerance);

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.

// The tightest that it or any of its parts asks for; 0 if none does.
double GivenTolerance(const Prior& prior) {
  if (prior.tolerance != 0 || prior.parts() == nullptr) return prior.tolerance;
  double tightest = 0;
  for (const auto& member : prior.parts()->members) {
    const double own = member ? GivenTolerance(*member) : 0;
    if (own != 0 && (tightest == 0 || !(own >= tightest))) tightest = own;
  }
  return tightest;
}

Prior CheckedParts(Prior whole) {
  auto& parts = std::get<Parts>(whole.source);
  RequireIn("parts", !parts.members.empty() && std::ranges::count(parts.members, nullptr) == 0,
            "none, or one that is missing; there must be at least one");
  RequireIn("scale", !whole.scale, "given for a prior of several parts; give each part its own");
  RequireIn("parts", parts.is_sum() || parts.names.size() == parts.members.size(),
            "{} names for {} parts; each must have one", parts.names.size(), parts.members.size());
  CheckNames("parts", parts.names);
  for (std::size_t i = 0; i < parts.members.size(); ++i) {
    Prior given = *parts.members[i];
    given.tolerance = whole.tolerance;
    const Member named = {.prior = {}, .path = {parts.NameOf(i)}};
    parts.members[i] = Share(named.Blamed([&] { return CheckedWithin(given, whole.tolerance); }));
    const Index size = parts.members[i]->size();
    RequireIn(named.path[0], !parts.is_sum() || size == parts.members[0]->size(),
              "{} unknowns; the terms of a sum must all have as many as the first, {}", size,
              parts.members[0]->size());
  }
  const std::size_t terms = LeavesOf(whole).size();
  RequireIn("parts", terms <= kMostTerms, "{} terms in all; the limit is {}", terms, kMostTerms);
  RequireIn("parts", whole.size() <= Grid::kMaxCells, "{} unknowns in all; the limit is {}",
            whole.size(), Grid::kMaxCells);
  return parts.is_sum() && parts.members.size() == 1 ? MembersOf(whole).front().prior : whole;
}

Prior CheckedWithin(Prior prior, double default_tolerance) {
  prior.tolerance = GivenTolerance(prior);
  if (prior.tolerance == 0) prior.tolerance = default_tolerance;
  CheckTolerance(prior.tolerance);
  RequireIn("multiple", std::isfinite(prior.multiple) && prior.multiple >= 0,
            "{}; it must be finite and at least 0", prior.multiple);
  if (prior.parts()) return CheckedParts(std::move(prior));
  if (prior.factors()) {
    prior.source = CheckedFactors(*prior.factors(), prior);
  } else {
    CheckSource(prior);
  }
  CheckColumn("scale", prior.scale, prior.size(), UnknownUnit(prior));
  return prior;
}

// NOLINTEND(misc-no-recursion)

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

int DimensionOfDistances(const Field& field) {
  return field.system == CoordinateSystem::kCartesian ? static_cast<int>(field.dimension()) : 3;
}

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

SpaceTime SpaceTime::Of(Prior time, Prior space) {
  std::optional<Array> times;
  if (const Field* field = time.field()) {
    times = field->grid() ? Array(field->grid()->Centres()) : std::get<Array>(field->locations);
    time.source = Field{*times, field->kernel};
  }
  return {Share(std::move(time)), Share(std::move(space)), std::move(times)};
}

// NOLINTBEGIN(misc-no-recursion): as deep as parts nest.
Index Prior::size() const {
  if (factors()) return (factors()->pairs ? 1 : factors()->time->size()) * factors()->space->size();
  if (parts()) {
    if (parts()->is_sum()) return parts()->members.empty() ? 0 : parts()->members.front()->size();
    Index sum = 0;
    for (const auto& member : parts()->members) sum += member->size();
    return sum;
  }
  if (const auto* sparse = std::get_if<SparseArray>(&source)) return sparse->rows;
  return field() ? field()->size() : std::get<Array>(source).rows;
}

bool HasPriorVariance(const Prior& prior) {
  if (const Parts* parts = prior.parts()) {
    return std::ranges::all_of(parts->members, [](const auto& p) { return HasPriorVariance(*p); });
  }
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
  for (const Member& leaf : LeavesOf(prior)) {
    leaf.Blamed([&] {
      const SpaceTime* factors = leaf.prior.factors();
      require(factors != nullptr ? *factors->space : leaf.prior);
      if (factors != nullptr) InTime([&] { require(*factors->time); });
    });
  }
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

Error OfTimeFactor(const Error& error) {
  const std::string_view field = FieldOf(error);
  if (field != "kernel" && field != "covariance") return Within("time", error);
  return {error.code(), error.detail(), {fmt::format("time_{}", field)}};
}

Prior Checked(Prior prior, double default_tolerance) {
  return WithZonesChecked(CheckedWithin(std::move(prior), default_tolerance));
}

void CheckLabels(std::string_view field, const Array& labels, const std::set<double>& known) {
  for (Index row = 0; const double label : labels.AsVector()) {
    ++row;
    RequireIn(field, !std::isnan(label) && known.contains(label),
              "{} in row {}, a zone without a kernel; give each zone one", label, row);
  }
}

std::string UnknownUnit(const Prior& prior) {
  std::vector<std::string> sizes;
  for (const Member& block : BlocksOf(prior)) {
    sizes.push_back(fmt::format("{} of '{}'", block.size(), block.blocks.front()));
  }
  if (!sizes.empty()) return fmt::format("unknown ({})", fmt::join(sizes, ", "));
  const SpaceTime* factors = Located(prior).factors();
  if (factors == nullptr || factors->pairs) return "unknown";
  if (!factors->variables.empty()) {
    return fmt::format(
        "unknown ({} variables and {} points; unknown number = variable * points + point)",
        factors->time->size(), factors->space->size());
  }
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

void CheckPriorMean(const Values& mean, const Prior& prior) {
  CheckColumn("prior_mean", mean.array, prior.size(), UnknownUnit(prior));
  RequireIn("prior_mean", std::isfinite(mean.constant), "{}; it must be finite", mean.constant);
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
