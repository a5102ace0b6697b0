#pragma once

#include <memory>
#include <vector>

#include "core/operator/entries.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// The matrix with these on its diagonal, which it shares.
std::shared_ptr<const Covariance> BlockCovariance(
    std::vector<std::shared_ptr<const Covariance>> blocks);

/// The variances, or what stands for them under a generalized covariance.
Vector SquaredSizes(const Entries& entries);
/// Entries::Scales, from those.
Vector ScalesOf(const Vector& squared_sizes);

}  // namespace hcov
