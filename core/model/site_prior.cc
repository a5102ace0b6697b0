#include "core/model/site_prior.h"

#include <algorithm>
#include <cmath>
#include <map>
#include <set>
#include <utility>

#include "core/base/validate.h"
#include "core/geometry/nearest.h"
#include "core/model/checks.h"
#include "core/model/fields.h"
#include "core/model/one_kernel.h"
#include "core/model/parts.h"
#include "core/model/prior_source.h"
#include "core/operator/build.h"

namespace hcov {
namespace {

// Of the diagonal of the box around scattered points: how far beyond it their tables still speak.
constexpr double kReach = 0.05;

Index CountOutside(const Points& sites, const Points& points) {
  const Matrix& positions = points.positions();
  Eigen::RowVectorXd lower = positions.colwise().minCoeff();
  Eigen::RowVectorXd upper = positions.colwise().maxCoeff();
  const double margin = kReach * (upper - lower).norm();
  const bool has_edges = points.grid() && points.system() == CoordinateSystem::kCartesian;
  for (Index a = 0; a < lower.size(); ++a) {
    const double beyond = has_edges ? points.grid()->axes()[a].spacing() : margin;
    lower[a] -= beyond;
    upper[a] += beyond;
  }
  const auto below = (sites.positions().rowwise() - lower).array() < 0;
  const auto above = (sites.positions().rowwise() - upper).array() > 0;
  return (below || above).rowwise().any().count();
}

// The last column of the sites as SpaceTime::pairs.
Vector PairsAt(const SpaceTime& factors, const Vector& given) {
  RequireFinite("sites", given);
  if (factors.time->field()) return given;
  std::map<double, double> rows;
  for (Index row = 0; row < factors.time->size(); ++row) {
    rows.emplace(factors.times ? factors.times->AsVector()[row] : static_cast<double>(row), row);
  }
  Vector pairs(given.size());
  for (Index i = 0; i < given.size(); ++i) {
    const auto found = rows.find(given[i]);
    RequireIn("sites", found != rows.end(), "{} in the last column of row {}; it must be {}",
              given[i], i + 1,
              factors.times
                  ? "one of the times of the explicit covariance"
                  : fmt::format("the number of a {}, from 0 to {}",
                                factors.variables.empty() ? "time" : "variable", rows.size() - 1));
    pairs[i] = found->second;
  }
  return pairs;
}

// Puts sites into each term of a prior, or of one of its parts.
class Extender {
 public:
  Extender(Resources& resources, const Sites& sites, bool keeps_unknowns)
      : resources_(resources), sites_(sites), keeps_(keeps_unknowns) {
    RequireIn("sites", sites.points.rows > 0, "0 by {} values; there must be at least one site",
              sites.points.columns);
    if (sites.scale) scales_ = sites.scale->ToMatrix();
  }

  Prior Extend(const Prior& whole, const std::string& part) {
    Survey(LeavesOf(FindPart("sites", whole, part).prior));
    Prior extended = Visit(whole, part);
    RequireIn("site_scale", shares_scale_ || used_ == scales_.cols(),
              "{} columns; it must have one for each term that has a scale, {}", scales_.cols(),
              used_);
    return extended;
  }

 private:
  void Survey(const std::vector<Member>& leaves) {
    const std::optional<Array>& scale = leaves.front().prior.scale;
    shares_scale_ = scale && scales_.cols() == 1;
    bool has_lengths = false;
    bool has_angles = false;
    for (const Member& leaf : leaves) {
      shares_scale_ = shares_scale_ && AreSame(leaf.prior.scale, scale);
      if (const Zone* zone = ZoneOf(leaf.prior)) labels_.insert(zone->label);
      const Field* field = SpaceOf(leaf.prior).field();
      has_lengths = has_lengths || (field != nullptr && field->lengths);
      has_angles = has_angles || (field != nullptr && field->angles);
    }
    RequireIn("site_zones", !sites_.zones || !labels_.empty(), "given, but the prior has no zones");
    RequireIn("site_lengths", !sites_.lengths || has_lengths,
              "given, but those of the prior do not vary");
    RequireIn("site_angles", !sites_.angles || has_angles,
              "given, but those of the prior do not vary");
    CheckColumn("site_zones", sites_.zones, sites_.points.rows, "site");
    if (sites_.zones) CheckLabels("site_zones", *sites_.zones, labels_);
  }

  // NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
  Prior Visit(Prior prior, const std::string& part) {
    auto* parts = std::get_if<Parts>(&prior.source);
    if (keeps_ && prior.method == Method::kFft) prior.method = Method::kAuto;
    if (parts == nullptr || !parts->is_sum()) FindPart("sites", prior, part);
    if (parts == nullptr) return AddTo(std::move(prior));
    RequireIn("sites", parts->is_sum() || !part.empty(),
              "given for a prior of several parts; name the part that they measure");
    for (std::size_t i = 0; i < parts->members.size(); ++i) {
      if (!parts->is_sum() && parts->names[i] != part) continue;
      const Member named = {.prior = {}, .path = {parts->NameOf(i)}};
      parts->members[i] = Share(
          named.Blamed([&] { return Visit(*parts->members[i], parts->is_sum() ? part : ""); }));
    }
    return prior;
  }

  // The terms of a sum mostly have the same points.
  const Indices& Nearest(const Field& field, const Points& places) {
    if (searched_ && HaveSamePoints(*searched_, field)) return nearest_;
    const Cached<Points> points = PriorSource(resources_, {field}).GetPoints();
    const Lease room = resources_.Reserve(fmt::format("sites: among {} points", field.size()),
                                          4 * static_cast<double>(points.bytes));
    nearest_ = NearestRows(places.positions(), points->positions(), resources_.context());
    const Index outside = CountOutside(places, *points.value);
    const std::string warning = fmt::format(
        "sites: {} lie outside the prior's points, and took the zone, lengths and angles of the "
        "nearest; give them their own",
        outside);
    if (outside > 0 && std::ranges::count(resources_.report().warnings, warning) == 0)
      resources_.Warn(warning);
    searched_ = field;
    return nearest_;
  }

  Field FieldAt(const Field& field, const Matrix& coordinates) {
    std::optional<Points> places;
    Renaming("points", "sites", [&] { places.emplace(coordinates, field.system); });
    const auto table_at = [&](std::string_view name, const Array& table,
                              const std::optional<Array>& given) {
      if (!given) return Array(table.ToMatrix()(Nearest(field, places.value()), Eigen::all));
      RequireIn(name, given->rows == coordinates.rows() && given->columns == table.columns,
                "{} by {} values; it must have a row per site, {}, and the prior's columns, {}",
                given->rows, given->columns, coordinates.rows(), table.columns);
      return *given;
    };
    Field moved = field;
    moved.locations = Array(coordinates);
    if (field.lengths) moved.lengths = table_at("site_lengths", *field.lengths, sites_.lengths);
    if (field.angles) moved.angles = table_at("site_angles", *field.angles, sites_.angles);
    if (moved.zone) moved.zone->labels = table_at("site_zones", moved.zone->labels, sites_.zones);
    if (!field.varies()) return moved;
    PriorSource(resources_, {field}).GetPoints();
    Renaming("lengths", "site_lengths",
             [&] { Renaming("angles", "site_angles", [&] { PointsOf(moved); }); });
    return moved;
  }

  Prior AddTo(Prior term) {
    RequireIn("covariance", SpaceOf(term).field() != nullptr,
              "an explicit matrix says nothing of the sites; they need a kernel");
    CheckSiteColumns(sites_, term, "unknowns");
    const Matrix given = sites_.points.ToMatrix();
    Field field =
        FieldAt(*SpaceOf(term).field(), given.leftCols(SpaceOf(term).field()->dimension()));
    if (keeps_) {
      term = Paired(resources_, std::move(term));
      field = Joined(*SpaceOf(term).field(), field);
    }
    term = WithField(std::move(term), std::move(field));
    const auto after = [&](const std::optional<Array>& own, const Vector& at_sites) {
      return Array(keeps_ ? Stack(own.value().AsVector(), at_sites) : Matrix(at_sites));
    };
    if (auto* factors = std::get_if<SpaceTime>(&term.source)) {
      factors->pairs = after(factors->pairs, PairsAt(*factors, given.rightCols(1)));
      if (const Field* time = factors->time->field()) {
        factors->time =
            Share(Prior{Field{*factors->pairs, time->kernel, time->system, time->expression}});
      }
    }
    if (!term.scale) return term;
    RequireIn("site_scale", used_ < scales_.cols(),
              "not given; the sites need a column for each term that has a scale");
    const Vector scale = scales_.col(shares_scale_ ? 0 : used_++);
    Renaming("scale", "site_scale", [&] { CheckScale(scale, given.rows()); });
    term.scale = after(term.scale, scale);
    return term;
  }

  Resources& resources_;
  const Sites& sites_;
  const bool keeps_;
  Matrix scales_;
  bool shares_scale_ = false;
  Index used_ = 0;
  std::set<double> labels_;
  std::optional<Field> searched_;
  Indices nearest_;
};

}  // namespace

Prior PriorAtSites(Resources& resources, const Prior& prior, const Sites& sites) {
  return Extender(resources, sites, /*keeps_unknowns=*/false).Extend(prior, "");
}

Prior PriorWithSites(Resources& resources, const Prior& prior, const std::string& part,
                     const Sites& sites) {
  return Extender(resources, sites, /*keeps_unknowns=*/true).Extend(prior, part);
}

Matrix DriftAt(const Sites& sites, const Array& table, bool may_be_wider) {
  RequireIn("site_drift",
            sites.drift && sites.drift->rows == sites.points.rows &&
                (sites.drift->columns == table.columns ||
                 (may_be_wider && sites.drift->columns > table.columns)),
            "not given, or of another shape; where the drift is a table, it must have a row per "
            "site, {}, and that table's columns, {}",
            sites.points.rows, table.columns);
  Matrix drift = sites.drift.value().ToMatrix().leftCols(table.columns);
  RequireFinite("site_drift", drift);
  return drift;
}

}  // namespace hcov
