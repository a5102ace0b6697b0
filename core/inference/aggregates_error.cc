#include "core/inference/aggregates_error.h"

#include <cmath>

#include "core/base/linalg.h"
#include "core/base/random.h"
#include "core/inference/identifiability.h"
#include "core/inference/mean.h"
#include "core/inference/probes.h"

namespace hcov {
namespace {

constexpr Index kProbes = 32;
// The promise covers the worst aggregate, which may hold few of the probes.
constexpr double kWorstToSampled = 2;

// Every aggregate counts alike, whatever its units.
Vector SharesOfUnknowns(const SparseMatrix& aggregates) {
  const Vector sums = AbsoluteRowSums(aggregates);
  Vector shares = Vector::Zero(aggregates.cols());
  for (Index row = 0; row < aggregates.rows(); ++row) {
    for (SparseMatrix::InnerIterator entry(aggregates, row); entry && sums[row] > 0; ++entry) {
      shares[entry.col()] += std::abs(entry.value()) / sums[row];
    }
  }
  return shares;
}

}  // namespace

AggregateProbes::AggregateProbes(const Covariance& prior, const SparseMatrix& measurement,
                                 const SparseMatrix& aggregates, const Context& context)
    : prior_(prior), row_sums_(AbsoluteRowSums(measurement)) {
  Random random(13);
  unknowns_ = WeightedSample(SharesOfUnknowns(aggregates), kProbes, random);
  under_aggregates_ = std::ssize(unknowns_);
  for (const Index i : WeightedSample(ColumnWeights(measurement, prior.size()), kProbes, random)) {
    unknowns_.push_back(i);
  }
  measurement_errors_ = ErrorsOf(measurement, context);
}

Matrix AggregateProbes::ErrorsOf(const SparseMatrix& matrix, const Context& context) const {
  return prior_.Project(matrix, Selection(unknowns_, prior_.size()), context).transpose() -
         ExactCrossCovariance(prior_.exact(), unknowns_, matrix,
                              ColumnWeights(matrix, prior_.size()), context);
}

// E w is taken never to change sign under one row of A or H, and as independent between rows of H.
Vector AggregateProbes::VarianceErrors(const SparseMatrix& aggregates, const Matrix& weights,
                                       const Context& context) const {
  Matrix fields = ErrorsOf(aggregates, context);
  if (measurement_errors_.size() > 0)
    fields -= MultiplyDense(measurement_errors_, weights, context);
  Vector errors = AbsoluteRowSums(aggregates);
  for (Index j = 0; j < errors.size(); ++j) {
    errors[j] = errors[j] * RootMeanSquare(fields.col(j).head(under_aggregates_)) +
                row_sums_.cwiseProduct(weights.col(j)).norm() *
                    RootMeanSquare(fields.col(j).tail(fields.rows() - under_aggregates_));
  }
  return kWorstToSampled * errors;
}

}  // namespace hcov
