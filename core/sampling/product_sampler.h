#pragma once

#include <memory>

#include "core/sampling/sampler.h"

namespace hcov {

/// Draws with the covariance D ⊗ E, from samplers for D and for E, which it shares.
std::unique_ptr<Sampler> ProductSampler(std::shared_ptr<const Sampler> time,
                                        std::shared_ptr<const Sampler> space);

}  // namespace hcov
