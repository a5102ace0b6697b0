#pragma once

#include <string_view>

#include "server/layers/inputs.h"
#include "server/layers/space_time.h"

namespace hcov::server {

/// Refuses a kernel that is a generalized covariance, or none at all. `who` reads "modes need".
// NOLINTNEXTLINE(misc-no-recursion): factors have no factors.
inline void RequireOrdinary(const ModelInput& model, std::string_view who) {
  if (const SpaceTimeInput* factors = model.factors()) {
    RequireOrdinary(*factors->space, who);
    InTime([&] { RequireOrdinary(*factors->time, who); });  // NOLINT(misc-no-recursion)
  }
  const KernelInput* field = model.field();
  if (field == nullptr) return;
  const bool flat = field->geometry.system == CoordinateSystem::kCartesian;
  const auto dimension = static_cast<int>(flat ? field->geometry.dimension() : 3);
  Require(field->kernel.RequiredDriftDegree(dimension) == -1,
          "kernel: {} is not positive definite in {} dimensions; {} an ordinary covariance, not a "
          "generalized one",
          field->kernel.ToString(), dimension, who);
}

/// `what` reads "kriging".
inline void RequireSpaceOnly(const ModelInput& model, std::string_view what) {
  Require(model.factors() == nullptr,
          "time: given; {} takes no space-time prior, so give time as one more coordinate, with a "
          "length of its own",
          what);
}

}  // namespace hcov::server
