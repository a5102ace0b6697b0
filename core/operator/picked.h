#pragma once

#include <memory>

#include "hcov/detail/covariance.h"

namespace hcov {

/// P Q Pᵀ, sharing Q. Unknown i is number `picks[i]` of Q, or zero where that is -1.
std::shared_ptr<const Covariance> PickedCovariance(std::shared_ptr<const Covariance> covariance,
                                                   Indices picks);

}  // namespace hcov
