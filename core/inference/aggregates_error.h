#pragma once

#include "core/operator/covariance.h"

namespace hcov {

/// What the error E of a compressed operator does to the variances of aggregates. To first order
/// that is wᵀ E w, with w = a − Hᵀ λ. E w is measured, for every aggregate, against exact rows
/// drawn where A and H have their weight. It refers to the operator.
class AggregateProbes {
 public:
  AggregateProbes(const Covariance& prior, const SparseMatrix& measurement,
                  const SparseMatrix& aggregates, const Context& context);

  /// For some rows of A, with their columns of Λ.
  Vector VarianceErrors(const SparseMatrix& aggregates, const Matrix& weights,
                        const Context& context) const;

 private:
  /// The probes' rows of E matrixᵀ.
  Matrix ErrorsOf(const SparseMatrix& matrix, const Context& context) const;

  const Covariance& prior_;
  Indices unknowns_;  ///< First those under A, then those under H.
  Index under_aggregates_ = 0;
  Vector row_sums_;
  Matrix measurement_errors_;
};

}  // namespace hcov
