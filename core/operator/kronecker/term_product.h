#pragma once

#include "core/operator/kronecker/terms.h"

namespace hcov::kronecker {

/// Adds left (D ⊗ E) rightᵀ, a pair of terms at a time: (p ⊗ s)ᵀ (D ⊗ E) (q ⊗ r) = pᵀD q · sᵀE r.
/// Each term of `right` costs a pass over `left`, so this suits rows of few terms, however long.
void AddTermProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                    const Operand& right, Output output, const Context& context);

}  // namespace hcov::kronecker
