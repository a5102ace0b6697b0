#include "core/eigenmodes/residuals.h"

#include <algorithm>

#include "core/base/random.h"

namespace hcov {
namespace {

constexpr Index kEntriesToCheck = 10'000'000;
constexpr Index kFewestRows = 96;

// The chance of drawing each row. Half goes by the rows' variance and half by the modes' own
// weight, since a mode may live on a few points.
Vector RowChances(const Entries& exact, const Vector& lumped, const Matrix& modes) {
  Vector chances = Vector::Zero(lumped.size());
  for (Index j = 0; j < modes.cols(); ++j) chances += modes.col(j).cwiseAbs2();
  chances = chances.cwiseProduct(lumped);
  chances /= chances.sum();
  const Vector variances = exact.Diagonal().cwiseAbs().cwiseProduct(lumped);
  if (variances.sum() > 0) chances += variances / variances.sum();
  return chances / chances.sum();
}

}  // namespace

Vector MeasureResiduals(const Entries& exact, const Mass& mass, const Eigenmodes& found,
                        double scale, const Context& context) {
  context.Report("checking", 0);
  Matrix storage;
  const auto residual_rows = [&](const Indices& rows) -> Matrix {
    return (exact.MultiplyRows(rows, mass.Times(found.modes, storage), context) -
            found.modes(rows, Eigen::all) * found.values.asDiagonal()) /
           scale;
  };
  const Index count = std::max(kEntriesToCheck / mass.size(), kFewestRows);
  if (count >= mass.size()) {
    const Matrix residuals = residual_rows(AllIndices(mass.size()));
    return residuals.cwiseProduct(mass.Times(residuals, storage))
        .colwise()
        .sum()
        .cwiseAbs()
        .cwiseSqrt();
  }
  const Vector lumped = mass.Lumped();
  const Vector chances = RowChances(exact, lumped, found.modes);
  Random random(13);
  const Indices rows = WeightedSample(chances, count, random);
  const Vector weights = lumped(rows).cwiseQuotient(static_cast<double>(count) * chances(rows));
  return (weights.cwiseSqrt().asDiagonal() * residual_rows(rows)).colwise().norm();
}

}  // namespace hcov
