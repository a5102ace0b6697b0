#include "core/model/site_unknowns.h"

#include <utility>

#include "core/base/validate.h"
#include "core/model/arrays.h"
#include "core/model/checks.h"
#include "core/model/measurements.h"
#include "core/model/one_kernel.h"
#include "core/model/parts.h"
#include "core/model/site_prior.h"
#include "core/model/variables.h"

namespace hcov {
namespace {

Array Inserted(const Array& table, Index row, const Matrix& rows) {
  const Matrix values = table.ToMatrix();
  return Stack(Stack(values.topRows(row), rows), values.bottomRows(values.rows() - row));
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
  const bool has_variables = piece.part.empty() && !VariablesOf(part.prior).empty();
  bool has_table = drift.table.has_value();
  if (drift.table) drift.table = Inserted(*drift.table, end, DriftAt(sites, *drift.table));
  for (auto& [name, degree, table] : drift.parts) {
    if (!table || !(name == piece.part || has_variables)) continue;
    table = Inserted(*table, part.size(), DriftAt(sites, *table, has_variables));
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
      paired(prior),
      survey(given),
      data(std::move(given_data)),
      kept(AllIndices(prior.size())) {
  const Cached<SparseMatrix> others =
      MeasurementParts(resources, given.measurement, prior).GetSparse();
  // The row of H that each site has, and its unknown.
  Indices rows;
  Indices columns;
  Index row = 0;
  if (const auto trends = TrendsOfVariables(given.drift, prior); !trends.empty())
    survey.drift.parts = trends;
  for (const auto& pieces : std::get<Joint>(given.measurement).surveys) {
    const Index count = RowsOf(pieces.front());
    for (const Joint::Piece& piece : pieces) {
      const auto* sites = std::get_if<Sites>(&piece.measurement);
      if (sites == nullptr) continue;
      const Member part = FindPart("sites", paired, piece.part);
      const Index size = paired.size();
      paired = PriorWithSites(resources, paired, piece.part, *sites);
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
  prior = Lowered(paired);
  const Lease room = resources.Reserve(fmt::format("operator: {} rows", row),
                                       4 * static_cast<double>(others.bytes));
  const SparseMatrix picks =
      SparseMatrix(Selection(rows, row).transpose()) * Selection(columns, prior.size());
  survey.measurement = SparseArray(
      SparseMatrix(SparseMatrix(*others.value * Selection(kept, prior.size())) + picks));
}

void MoveToSites(Resources& resources, Prior& prior, Survey& survey, Data& data) {
  const Sites sites = std::get<Sites>(std::exchange(survey.measurement, {}));
  prior = PriorAtSites(resources, prior, sites);
  for (Trend::OfPart& own : survey.drift.parts) {
    if (own.table) own.table = DriftAt(sites, *own.table, /*may_be_wider=*/true);
  }
  if (survey.drift.table) survey.drift.table = DriftAt(sites, *survey.drift.table);
  if (data.prior_mean.array || sites.prior_mean) {
    const Array given =
        data.prior_mean.array.value_or(Vector::Constant(1, data.prior_mean.constant));
    data.prior_mean = MeanAt(sites, given.AsVector());
  }
}

}  // namespace hcov
