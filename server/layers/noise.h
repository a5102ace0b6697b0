#pragma once

#include "core/operator/noise.h"
#include "server/layers/inputs.h"

namespace hcov::server {

Key KeyOf(const NoiseInput& noise, Job& job);

/// Refuses values that are not finite, and a matrix that is not symmetric. Signs are not checked.
Noise ToNoise(const NoiseInput& noise);

}  // namespace hcov::server
