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

}  // namespace

int DimensionOfDistances(const Field& field) {
  return field.system == CoordinateSystem::kCartesian ? static_cast<int>(field.dimension()) : 3;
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

void CheckPriorMean(const Values& mean, const Prior& prior) {
  CheckColumn("prior_mean", mean.array, prior.size(), UnknownUnit(prior));
  RequireIn("prior_mean", std::isfinite(mean.constant), "{}; it must be finite", mean.constant);
}

}  // namespace hcov
