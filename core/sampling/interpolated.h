#pragma once

#include <memory>

#include "core/sampling/embedding.h"

namespace hcov {

/// Draws on a lattice of its own and interpolates to the points, which suits smooth kernels in up
/// to 3 dimensions. `frame` has the points. Null if no lattice is within the limits.
std::unique_ptr<Sampler> BuildInterpolatedSampler(const Matrix& frame, const Stationary& smooth,
                                                  double nugget, const EmbeddingLimits& limits,
                                                  const Context& context);

}  // namespace hcov
