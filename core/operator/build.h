#pragma once

#include <memory>

#include "hcov/detail/covariance.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/points.h"

namespace hcov {

/// BuildCovariance, for a method that is not kAuto.
std::shared_ptr<const Covariance> BuildFormat(const Points& points, const Kernel& kernel,
                                              const CovarianceOptions& options,
                                              const Context& context);

/// An explicit matrix. Refuses one that is not square, finite and symmetric.
std::shared_ptr<const Covariance> ExplicitCovariance(Matrix matrix, const Context& context);

/// Refuses a scale that is not one finite value of at least 0 per unknown.
void CheckScale(const Vector& scale, Index size);

/// variance * diag(scale) * Q * diag(scale), sharing Q. An empty `scale` stands for ones.
std::shared_ptr<const Covariance> ScaleCovariance(std::shared_ptr<const Covariance> covariance,
                                                  double variance, Vector scale,
                                                  const Context& context);

}  // namespace hcov
