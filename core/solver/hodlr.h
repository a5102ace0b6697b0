#pragma once

#include <memory>

#include "core/solver/preconditioner.h"
#include "core/solver/system.h"

namespace hcov {

/// Factors A in HODLR form, by nested Sherman-Morrison-Woodbury updates. A may be indefinite, and
/// in any dimension. Each row of F errs by about `row_tolerance` in the 2-norm. Throws kNumerical
/// if A is singular. A `leaf_size` of 0 chooses.
std::unique_ptr<Factorization> FactorHodlr(const KernelSystem& system, double row_tolerance,
                                           Index leaf_size, const Context& context);

}  // namespace hcov
