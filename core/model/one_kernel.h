#pragma once

#include <optional>

#include "core/base/resources.h"
#include "hcov/detail/model.h"

// A prior of several terms, zones or factors as one kernel on marked points, which kriging and the
// solvers need.

namespace hcov {

/// If it has factors: the same matrix, with a point and a time for each unknown.
Prior Paired(const Resources& resources, Prior prior);

/// Each paired term as a kernel.
Prior Lowered(Prior prior);

/// A sum of kernels, zones or paired terms as one kernel without a multiple, if they have the same
/// points and scale.
std::optional<Prior> AsOneKernel(const Prior& prior);

}  // namespace hcov
