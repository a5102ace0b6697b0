#pragma once

#include <memory>

#include "core/geometry/points.h"
#include "core/operator/covariance.h"

namespace hcov {

/// Whether the points are all or part of a regular Cartesian grid, and fill enough of it for FFT.
bool SuitsFft(const Points& points);

/// Exact products by circulant embedding. Refuses points that do not suit it.
std::unique_ptr<Covariance> BuildFft(const Points& points,
                                     std::shared_ptr<const KernelEntries> entries,
                                     const Context& context);

}  // namespace hcov
