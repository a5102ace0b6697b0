#pragma once

#include <memory>

#include "core/solver/preconditioner.h"
#include "core/solver/system.h"

namespace hcov {

/// Factors A in HODLR form as F = W Σ Wᵀ, where W is a product of low-rank updates of the identity,
/// one for each node. A may be indefinite, and in any dimension. Each row of F errs by about
/// `row_tolerance` in the 2-norm. Throws kNumerical if A is singular, and kResourceExhausted if the
/// ranks are too high for the memory. A `leaf_size` of 0 chooses.
std::unique_ptr<Factorization> FactorHodlr(const KernelSystem& system, double row_tolerance,
                                           Index leaf_size, const Context& context);

/// Reads what such a factorization saves.
std::unique_ptr<Factorization> LoadHodlrFactor(Reader& reader, const Context& context);

}  // namespace hcov
