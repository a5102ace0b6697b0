#pragma once

#include "core/model/prior_parts.h"
#include "core/sampling/sampler.h"

namespace hcov {

/// Rounding leaves a sampler nothing to gain below this.
inline constexpr double kTightestSamplerTolerance = 1e-11;

/// Refuses a kernel that is not an ordinary covariance on these points.
void CheckPriorCanBeDrawn(const Kernel& kernel, const Points& points);

/// Chooses a way to draw from a kernel, from the prior and the tolerance alone. That holds on an
/// entry of the covariance, relative to the prior variance. The draws of a generalized covariance
/// are right only up to a polynomial, and so serve only for conditioning with a drift.
Cached<Sampler> BuildSampler(const PriorParts& prior, double tolerance, const Reserver& reserve);

}  // namespace hcov
