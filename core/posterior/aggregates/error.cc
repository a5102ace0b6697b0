#include "core/posterior/aggregates/error.h"

#include "core/base/linalg.h"

namespace hcov {
namespace {

constexpr Index kProbes = 32;
// The promise covers the worst aggregate, which may hold few of the probes.
constexpr double kWorstToProbed = 2;

}  // namespace

Vector OperatorErrorsOfAggregates(const Covariance& prior, const MeasurementMatrix& measurement,
                                  const Reach& reach, const SparseMatrix& aggregates,
                                  const Matrix& weights, const Context& context) {
  const Vector scales = prior.exact().Scales();
  const Reach own_reach(prior.exact(), aggregates, AllIndices(aggregates.rows()));
  const RowProbes under_a(aggregates, scales, own_reach, Matrix(aggregates.rows(), 0), kProbes);
  const RowProbes under_h(measurement, scales, reach, weights, kProbes);
  Indices unknowns = under_a.unknowns();
  unknowns.insert(unknowns.end(), under_h.unknowns().begin(), under_h.unknowns().end());
  const auto errors_of = [&](const MeasurementMatrix& matrix) -> Matrix {
    return Project(prior, matrix, Selection(unknowns, prior.size()), context).transpose() -
           ExactCrossCovariance(prior.exact(), unknowns, matrix, context);
  };
  Matrix fields = errors_of(aggregates);
  if (weights.size() > 0) fields -= MultiplyDense(errors_of(measurement), weights, context);

  const Index count = std::ssize(under_a.rows());
  Vector errors =
      under_h.ThroughData(fields.bottomRows(fields.rows() - count), weights, reach.sums);
  Vector is_own(count);
  for (Index j = 0; j < errors.size(); ++j) {
    for (Index k = 0; k < count; ++k) is_own[k] = under_a.rows()[k] == j ? 1 : 0;
    errors[j] += own_reach.sums[j] * under_a.UnitError(fields.col(j).head(count), is_own);
  }
  return kWorstToProbed * errors;
}

}  // namespace hcov
