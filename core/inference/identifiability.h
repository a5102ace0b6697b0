#pragma once

#include "core/base/sparse.h"
#include "core/inference/drift.h"

// Checks that the observations can determine the answer at all, with messages that name the cause.

namespace hcov {

/// Σᵢ |H(j, i)| for each row j.
Vector AbsoluteRowSums(const SparseMatrix& measurement);

/// Refuses a drift term that the observations cannot tell from the terms before it. `seen` is H X
/// and `row_sums` is AbsoluteRowSums, both for the observations that are present.
void CheckDriftIsSeen(const Drift& drift, const Matrix& seen, const Vector& row_sums);

/// Refuses a noise-free row of H, counted from 0, unless what it measures `varies`.
void CheckRowVaries(bool varies, Index row);

/// Refuses noise-free observations that measure the same thing, or nothing. `psi` is H Q Hᵀ + R
/// and `seen` is H X, for the observations `present`.
void CheckNoRepeats(const Matrix& psi, const Matrix& seen, const Vector& noise_variances,
                    IndexSpan present);

}  // namespace hcov
