#pragma once

#include <optional>

#include "core/operator/entries.h"
#include "core/operator/measurement_matrix.h"
#include "hcov/detail/sparse.h"

// Products of H with the exact entries of Q, by direct sums.

namespace hcov {

/// Σⱼ |H(j, i)| for each unknown i. Refuses an H that is not finite, or has other columns than one
/// per unknown.
Vector ColumnWeights(const MeasurementMatrix& measurement, Index unknowns);

/// The given rows of Q Hᵀ.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows,
                            const MeasurementMatrix& measurement, const Context& context);

/// H Q Hᵀ weights, or nothing if H touches too many unknowns for that to be quick.
std::optional<Matrix> ExactSignal(const Entries& exact, const MeasurementMatrix& measurement,
                                  ConstMatrixRef weights, const Context& context);

/// Q Hᵀ weights, or likewise nothing.
std::optional<Matrix> ExactField(const Entries& exact, const MeasurementMatrix& measurement,
                                 ConstMatrixRef weights, const Context& context);

}  // namespace hcov
