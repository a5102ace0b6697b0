#pragma once

#include "core/solver/solve.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

struct Solution {
  SolveResult result;
  bool direct = true;
};

/// Solves (Q + noise) x = rhs, to the model's tolerance.
Solution ComputeSolution(Job& job, const ModelInput& model, const SolveInput& input);

}  // namespace hcov::server
