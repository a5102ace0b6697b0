#pragma once

#include "core/posterior/aggregates/uncertainty.h"
#include "core/posterior/system/data_system.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// The uncertainty of aggregates where Ψ is not factored, by refining rough solves against the
/// problem's operator. `seen` is F, with zero rows where an observation is missing.
AggregateUncertainty IterateAggregateUncertainty(const AggregateProblem& problem,
                                                 const Noise& noise, const Matrix& seen,
                                                 const DataSystem& system, double tolerance,
                                                 const Context& context);

}  // namespace hcov
