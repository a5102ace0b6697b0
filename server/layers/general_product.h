#pragma once

#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

/// left * Q * rightᵀ, to the model's tolerance in the Frobenius norm. Without `right`, it is
/// `left`.
Matrix ComputeGeneralProduct(Job& job, const ModelInput& model, const MatrixInput& left,
                             const std::optional<MatrixInput>& right);

}  // namespace hcov::server
