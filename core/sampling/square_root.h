#pragma once

#include <memory>

#include "core/base/resources.h"
#include "core/sampling/sampler.h"
#include "core/solver/pinning.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// Draws by products with `covariance`, an operator for `entries`, for any points and kernel. The
/// error is a small part of `tolerance`, plus the operator's. Throws kNumerical if the operator is
/// too loose to be positive definite, or no preconditioner copes.
std::unique_ptr<Sampler> BuildSquareRootSampler(std::shared_ptr<const KernelEntries> entries,
                                                const Pinning& pinning,
                                                std::shared_ptr<const Covariance> covariance,
                                                double tolerance, const Reserver& reserve,
                                                const Context& context);

}  // namespace hcov
