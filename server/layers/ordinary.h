#pragma once

#include <string_view>

#include "server/layers/inputs.h"

namespace hcov::server {

/// Refuses a kernel that is a generalized covariance, or none at all. `who` reads "modes need".
inline void RequireOrdinary(const ModelInput& model, std::string_view who) {
  const KernelInput* field = model.field();
  if (field == nullptr) return;
  const bool flat = field->geometry.system == CoordinateSystem::kCartesian;
  const auto dimension = static_cast<int>(flat ? field->geometry.dimension() : 3);
  Require(field->kernel.RequiredDriftDegree(dimension) == -1,
          "kernel: {} is not positive definite in {} dimensions; {} an ordinary covariance, not a "
          "generalized one",
          field->kernel.ToString(), dimension, who);
}

}  // namespace hcov::server
