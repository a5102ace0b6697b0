#pragma once

#include <optional>

#include "server/layers/inversion.h"

namespace hcov::server {

/// Each optional array is there if, and only if, its counterpart at the targets is an array.
struct SitesInput {
  DenseInput points;
  std::optional<DenseInput> scale = {};
  std::optional<DenseInput> drift = {};
  std::optional<DenseInput> prior_mean = {};
};

/// All of a kriging but the model, which has a kernel and gives the targets.
struct KrigingInput {
  SitesInput sites;
  NoiseInput noise;
  DriftInput drift;
  DataInput data;
  Extras extras = {};
};

/// The kriging mean, and the extras, to the model's tolerance.
Inversion ComputeKriging(Job& job, const ModelInput& model, const KrigingInput& input);

}  // namespace hcov::server
