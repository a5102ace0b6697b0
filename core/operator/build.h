#pragma once

#include <memory>

#include "core/geometry/points.h"
#include "core/kernel/kernel.h"
#include "core/operator/covariance.h"

namespace hcov {

/// Double precision leaves nothing to gain below this operator tolerance.
inline constexpr double kTightestTolerance = 1e-15;

struct CovarianceOptions {
  Method method = Method::kAuto;
  /// Relative 2-norm error of a product with random zero-mean x.
  double tolerance = 1e-6;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;
  /// It will serve mostly Project and VisitProduct, so blocks kept for Apply would be wasted.
  bool few_products = false;
};

/// What `auto` means here; never kAuto. `measurements` is the number of rows of the sparse matrix
/// that the operator will be projected on, or 0 when it is for plain products.
Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements = 0);

/// Builds, checks against exact rows, and tightens until the tolerance holds. Where rounding
/// prevents that it returns its best; accuracy() tells.
std::shared_ptr<const Covariance> BuildCovariance(const Points& points, const Kernel& kernel,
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
