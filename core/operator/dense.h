#pragma once

#include <memory>

#include "core/operator/entries.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// Every entry: stored if that is within 1 GiB and the memory limit, else evaluated in each
/// product.
std::unique_ptr<Covariance> BuildDense(const std::shared_ptr<const Entries>& entries,
                                       const Context& context);

/// A matrix given entry by entry, which must be symmetric.
std::unique_ptr<Covariance> WrapDense(Matrix matrix);

}  // namespace hcov
