#pragma once

#include "core/posterior/errors/probes.h"

namespace hcov {

/// What the error E of a compressed operator does to the variances of the aggregates A, given their
/// columns of Λ. To first order that is wᵀ E w, with w = a − Hᵀ λ. E w is measured, for every
/// aggregate, against exact rows drawn where A and Hᵀ Λ have their weight.
Vector OperatorErrorsOfAggregates(const Covariance& prior, const MeasurementMatrix& measurement,
                                  const Reach& reach, const SparseMatrix& aggregates,
                                  const Matrix& weights, const Context& context);

}  // namespace hcov
