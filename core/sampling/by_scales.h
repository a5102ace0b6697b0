#pragma once

#include "core/sampling/embedding.h"

namespace hcov {

/// For a kernel that reaches too far to embed on the points' lattice. Its small scales embed
/// without padding, and the others are drawn on ever coarser lattices and interpolated. Null if
/// that does not come within `tolerance`.
std::unique_ptr<Sampler> BuildSamplerByScales(const Points& points, const Lattice& lattice,
                                              const Kernel& kernel, double tolerance,
                                              const Reserver& reserve, const Context& context);

}  // namespace hcov
