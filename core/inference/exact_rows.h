#pragma once

#include <optional>

#include "core/base/sparse.h"
#include "core/operator/entries.h"

// Products of H with the exact entries of Q, by direct sums.

namespace hcov {

/// Σⱼ |H(j, i)| for each unknown i. Refuses an H that is not finite, or has other columns than one
/// per unknown.
Vector ColumnWeights(const SparseMatrix& measurement, Index unknowns);

/// The given rows of Q Hᵀ.
Matrix ExactCrossCovariance(const Entries& exact, IndexSpan rows, const SparseMatrix& measurement,
                            const Context& context);

/// H Q Hᵀ weights, or nothing if H touches too many unknowns for that to be quick.
std::optional<Matrix> ExactSignal(const Entries& exact, const SparseMatrix& measurement,
                                  ConstMatrixRef weights, const Context& context);

}  // namespace hcov
