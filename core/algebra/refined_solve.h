#pragma once

#include "core/algebra/system_parts.h"
#include "core/solver/problem.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// Solves, refining until the tolerance holds. `b` may have no columns, for the log-determinant
/// alone. Throws kNumerical, with cause and remedy, if the system is singular or does not converge.
Solution RefineSolve(SystemParts& system, const SolvePlan& plan, ConstMatrixRef b,
                     const SolveOptions& options);

/// The same for a prior that has factors, with a plan of its own.
Solution SolveSpaceTime(SystemParts& system, ConstMatrixRef rhs, const SolveOptions& options);

}  // namespace hcov
