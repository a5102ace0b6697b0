#pragma once

#include "core/solver/krylov.h"
#include "core/solver/problem.h"
#include "core/solver/system.h"

namespace hcov {

/// A sparse inverse Cholesky factor U, with the log-determinant of the system: that of U, and an
/// estimate of what U leaves, from random probes. The neighbourhoods and the probes grow until the
/// error is within `allowed`. Empty if that would take more than `most_flops`.
CheckedInverse EstimateDeterminant(const KernelSystem& system, const LinearMap& matrix,
                                   double allowed, double most_flops, const Context& context);

}  // namespace hcov
