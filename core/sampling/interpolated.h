#pragma once

#include <memory>

#include "core/base/resources.h"
#include "core/operator/entries.h"
#include "core/sampling/sampler.h"

namespace hcov {

/// Draws on a lattice of its own and interpolates to the points, which suits smooth kernels in up
/// to 3 dimensions. Null if a lattice within `tolerance` would have too many nodes.
std::unique_ptr<Sampler> BuildInterpolatedSampler(const KernelEntries& entries, double tolerance,
                                                  const Reserver& reserve, const Context& context);

}  // namespace hcov
