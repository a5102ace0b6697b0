#pragma once

#include <memory>
#include <string_view>

#include "core/sampling/sampler.h"

namespace hcov {

/// Factors a symmetric matrix, which may be singular. Refuses one that is clearly indefinite,
/// under the name `field`.
std::unique_ptr<Sampler> BuildDenseSampler(std::string_view field, Matrix covariance,
                                           const Context& context);

/// About the peak memory of that, with the matrix.
double DenseSamplerBytes(Index size);

/// For a field that does not vary.
std::unique_ptr<Sampler> ZeroSampler(Index size);

}  // namespace hcov
