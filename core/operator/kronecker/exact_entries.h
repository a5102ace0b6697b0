#pragma once

#include <memory>

#include "core/operator/entries.h"
#include "hcov/detail/covariance.h"

namespace hcov::kronecker {

/// Those of D ⊗ E, from the factors' own.
std::shared_ptr<const Entries> ExactEntries(std::shared_ptr<const Covariance> time,
                                            std::shared_ptr<const Covariance> space);

}  // namespace hcov::kronecker
