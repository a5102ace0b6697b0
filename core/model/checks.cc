#include "core/model/checks.h"

#include <fmt/format.h>

#include <algorithm>
#include <set>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/parts.h"

namespace hcov {
namespace {

constexpr std::size_t kMostTerms = 256;
constexpr std::size_t kLongestName = 64;

void CheckSource(const Prior& prior) {
  if (const Field* field = prior.field()) {
    RequireIn("points", field->size() > 0 && field->dimension() > 0,
              "{} by {} values; there must be at least one point", field->size(),
              field->dimension());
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

void CheckNames(const Parts& parts) {
  RequireIn("parts", parts.is_sum() || parts.names.size() == parts.members.size(),
            "{} names for {} parts; each must have one", parts.names.size(), parts.members.size());
  std::set<std::string_view> seen;
  for (const std::string& name : parts.names) {
    const auto is_plain = [](unsigned char c) { return c >= ' ' && c != '.' && c != '/'; };
    RequireIn("parts",
              !name.empty() && name.size() <= kLongestName && std::ranges::all_of(name, is_plain),
              "the name '{}'; it must have 1 to {} bytes, and no dot, slash or control character",
              name.substr(0, 2 * kLongestName), kLongestName);
    RequireIn("parts", seen.insert(name).second, "two are named '{}'", name);
  }
}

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
  CheckNames(parts);
  for (std::size_t i = 0; i < parts.members.size(); ++i) {
    Prior given = *parts.members[i];
    given.tolerance = whole.tolerance;
    const Member named = {.prior = {}, .path = {parts.NameOf(i)}};
    parts.members[i] = Share(named.Blamed([&] { return Checked(given, whole.tolerance); }));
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
  if (factors()) return factors()->time->size() * factors()->space->size();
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

// NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
Prior Checked(Prior prior, double default_tolerance) {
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

std::string UnknownUnit(const Prior& prior) {
  std::vector<std::string> sizes;
  for (const Member& block : BlocksOf(prior)) {
    sizes.push_back(fmt::format("{} of '{}'", block.size(), block.blocks.front()));
  }
  if (!sizes.empty()) return fmt::format("unknown ({})", fmt::join(sizes, ", "));
  const SpaceTime* factors = Located(prior).factors();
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
