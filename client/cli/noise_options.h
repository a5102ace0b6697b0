#pragma once

#include "client/cli/inputs.h"
#include "hcov/detail/client/model.h"

namespace hcov::cli {

struct NoiseRules {
  /// Of --noise. A standard deviation is never negative.
  bool allow_negative = false;
  /// If set, the noise may be missing where these are.
  const Vector* observations = nullptr;
  /// Where the observations lie, or when, for a kernel that has no --noise-points.
  Matrix places = {};
  bool lonlat = false;  ///< Two coordinates are degrees.
};

/// Reads --noise or --noise-sd, and adds --noise-kernel, for `count` rows.
client::Noise ReadNoise(Inputs& inputs, const Count& count, const NoiseRules& rules);

}  // namespace hcov::cli
