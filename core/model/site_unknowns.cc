#include "core/model/site_unknowns.h"

#include <utility>

#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/measurements.h"
#include "core/model/parts.h"
#include "core/operator/build.h"
#include "hcov/detail/points.h"

namespace hcov {
namespace {

// Puts sites into each term of a prior, or of one of its parts.
class Extender {
 public:
  Extender(const Sites& sites, bool keeps_unknowns) : sites_(sites), keeps_(keeps_unknowns) {
    RequireIn("sites", sites.points.rows > 0, "0 by {} values; there must be at least one site",
              sites.points.columns);
    if (sites.scale) scales_ = sites.scale->ToMatrix();
  }

  Prior Extend(const Prior& whole, const std::string& part) {
    Prior extended = Visit(whole, part);
    RequireIn("site_scale", used_ == scales_.cols(),
              "{} columns; it must have one for each term that has a scale, {}", scales_.cols(),
              used_);
    return extended;
  }

 private:
  // NOLINTNEXTLINE(misc-no-recursion): as deep as parts nest.
  Prior Visit(Prior prior, const std::string& part) {
    if (keeps_ && prior.method == Method::kFft) prior.method = Method::kAuto;
    auto* parts = std::get_if<Parts>(&prior.source);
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

  Prior AddTo(Prior term) {
    RequireSpaceOnly(term, "a survey of sites");
    auto* field = std::get_if<Field>(&term.source);
    RequireIn("covariance", field != nullptr,
              "an explicit matrix says nothing of the sites; they need a kernel");
    RequireIn("sites", sites_.points.columns == field->dimension(),
              "{} columns; they must have the dimension of the unknowns, {}", sites_.points.columns,
              field->dimension());
    const Matrix places = sites_.points.ToMatrix();
    Renaming("points", "sites", [&] { const Points checked(places, field->system); });
    const Matrix own =
        field->grid() ? field->grid()->Centres() : std::get<Array>(field->locations).ToMatrix();
    field->locations = Array(keeps_ ? Stack(own, places) : places);
    if (!term.scale) return term;
    RequireIn("site_scale", used_ < scales_.cols(),
              "not given; the sites need a column for each term that has a scale");
    const Vector scale = scales_.col(used_++);
    Renaming("scale", "site_scale", [&] { CheckScale(scale, places.rows()); });
    term.scale = Array(keeps_ ? Stack(term.scale->AsVector(), scale) : Matrix(scale));
    return term;
  }

  const Sites& sites_;
  const bool keeps_;
  Matrix scales_;
  Index used_ = 0;
};

Array Inserted(const Array& table, Index row, const Matrix& rows) {
  const Matrix values = table.ToMatrix();
  return Stack(Stack(values.topRows(row), rows), values.bottomRows(values.rows() - row));
}

Matrix DriftAt(const Sites& sites, const Array& table) {
  RequireIn("site_drift",
            sites.drift && sites.drift->rows == sites.points.rows &&
                sites.drift->columns == table.columns,
            "not given, or of another shape; where the drift is a table, it must have a row per "
            "site, {}, and that table's columns, {}",
            sites.points.rows, table.columns);
  Matrix drift = sites.drift.value().ToMatrix();
  RequireFinite("site_drift", drift);
  return drift;
}

// `around` is that of the unknowns which the sites lie among.
Matrix MeanAt(const Sites& sites, ConstVectorRef around) {
  CheckColumn("site_prior_mean", sites.prior_mean, sites.points.rows, "site");
  if (sites.prior_mean) {
    RequireFinite("site_prior_mean", sites.prior_mean->AsVector());
    return sites.prior_mean->AsVector();
  }
  RequireIn("site_prior_mean", around.minCoeff() == around.maxCoeff(),
            "not given; where the prior mean varies, the sites need theirs");
  return Vector::Constant(sites.points.rows, around[0]);
}

// Gives the tables of the drift and of the prior mean their rows for sites that join `part`.
void ExtendTables(const Joint::Piece& piece, const Member& part, Index size, Trend& drift,
                  Values& mean) {
  const auto& sites = std::get<Sites>(piece.measurement);
  const Index end = part.first + part.size();
  bool has_table = drift.table.has_value();
  if (drift.table) drift.table = Inserted(*drift.table, end, DriftAt(sites, *drift.table));
  for (auto& [name, degree, table] : drift.parts) {
    if (name != piece.part || !table) continue;
    table = Inserted(*table, part.size(), DriftAt(sites, *table));
    has_table = true;
  }
  RequireIn("site_drift", has_table || !sites.drift,
            "given, but the drift is not a table; give both tables or neither");
  if (!mean.array && !sites.prior_mean) return;
  const Array all = mean.array.value_or(Vector::Constant(size, mean.constant));
  mean = Inserted(all, end, MeanAt(sites, all.AsVector().segment(part.first, part.size())));
}

}  // namespace

SitesAsUnknowns::SitesAsUnknowns(Resources& resources, Prior model, const Survey& given,
                                 Data given_data)
    : prior(std::move(model)),
      survey(given),
      data(std::move(given_data)),
      kept(AllIndices(prior.size())) {
  const Cached<SparseMatrix> others =
      MeasurementParts(resources, given.measurement, prior).GetSparse();
  // The row of H that each site has, and its unknown.
  Indices rows;
  Indices columns;
  Index row = 0;
  for (const auto& pieces : std::get<Joint>(given.measurement).surveys) {
    const Index count = RowsOf(pieces.front());
    for (const Joint::Piece& piece : pieces) {
      const auto* sites = std::get_if<Sites>(&piece.measurement);
      if (sites == nullptr) continue;
      const Member part = FindPart("sites", prior, piece.part);
      const Index size = prior.size();
      prior = Extender(*sites, /*keeps_unknowns=*/true).Extend(prior, piece.part);
      part.Blamed([&] { ExtendTables(piece, part, size, survey.drift, data.prior_mean); });
      const Index end = part.first + part.size();
      for (Indices* earlier : {&kept, &columns}) {
        for (Index& unknown : *earlier) unknown += unknown >= end ? count : 0;
      }
      for (Index k = 0; k < count; ++k) {
        rows.push_back(row + k);
        columns.push_back(end + k);
      }
    }
    row += count;
  }
  const Lease room = resources.Reserve(fmt::format("operator: {} rows", row),
                                       4 * static_cast<double>(others.bytes));
  const SparseMatrix picks =
      SparseMatrix(Selection(rows, row).transpose()) * Selection(columns, prior.size());
  survey.measurement = SparseArray(
      SparseMatrix(SparseMatrix(*others.value * Selection(kept, prior.size())) + picks));
}

void MoveToSites(Prior& prior, Survey& survey, Data& data) {
  const Sites sites = std::get<Sites>(std::exchange(survey.measurement, {}));
  prior = Extender(sites, /*keeps_unknowns=*/false).Extend(prior, "");
  if (survey.drift.table) survey.drift.table = DriftAt(sites, *survey.drift.table);
  if (data.prior_mean.array || sites.prior_mean) {
    const Array given =
        data.prior_mean.array.value_or(Vector::Constant(1, data.prior_mean.constant));
    data.prior_mean = MeanAt(sites, given.AsVector());
  }
}

}  // namespace hcov
