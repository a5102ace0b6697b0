#pragma once

#include "hcov/detail/drift.h"
#include "hcov/detail/sparse.h"

// Checks that the observations can determine the answer at all, with messages that name the cause.

namespace hcov {

/// Refuses a noise-free row of H, counted from 0, unless what it measures `varies`.
void CheckRowVaries(bool varies, Index row);

/// Refuses noise-free observations that measure the same thing, or nothing. `psi` is H Q Hᵀ + R
/// and `seen` is H X, for the observations `present`.
void CheckNoRepeats(const Matrix& psi, const Matrix& seen, const Vector& noise_variances,
                    IndexSpan present);

}  // namespace hcov
