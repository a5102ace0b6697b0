#pragma once

#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

/// Builds the operator that a product would begin with.
void PrepareProduct(Job& job, const ModelInput& model);

/// Q * x, to the model's tolerance.
Matrix ComputeProduct(Job& job, const ModelInput& model, const DenseInput& x);

}  // namespace hcov::server
