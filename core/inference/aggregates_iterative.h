#pragma once

#include "core/inference/aggregates.h"
#include "core/operator/noise.h"

namespace hcov {

/// The share of a residual that a RoughSolver should leave.
inline constexpr double kRoughResidual = 1e-3;

/// Gives, roughly, the ξ of [Ψ F; Fᵀ 0] [ξ; β] = [y; 0] for each column y. Fᵀ ξ must be zero.
using RoughSolver = std::function<Matrix(ConstMatrixRef y)>;

/// The uncertainty of aggregates where Ψ is not factored, by refining rough solves against the
/// problem's operator. `seen` is F, with zero rows where an observation is missing.
AggregateUncertainty IterateAggregateUncertainty(const AggregateProblem& problem,
                                                 const Noise& noise, const Matrix& seen,
                                                 const RoughSolver& solve, double tolerance,
                                                 const Context& context);

}  // namespace hcov
