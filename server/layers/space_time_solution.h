#pragma once

#include "server/layers/prior.h"
#include "server/layers/solution.h"

namespace hcov::server {

/// ComputeSolution for a prior that has factors. `problem` holds its scale and the noise.
Solution SolveSpaceTime(Job& job, const PriorLayers& prior, const SolveProblem& problem,
                        const NoiseInput& noise, ConstMatrixRef rhs, const SolveOptions& options);

}  // namespace hcov::server
