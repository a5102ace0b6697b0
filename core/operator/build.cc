#include "core/operator/build.h"

#include <algorithm>
#include <cmath>

#include "core/base/validate.h"
#include "core/operator/dense.h"
#include "core/operator/fft.h"
#include "core/operator/nested/nested.h"
#include "core/operator/tighten.h"

namespace hcov {
namespace {

constexpr Index kLargestAutoDense = 2000;
// A build aims this far inside its tolerance, and is accepted this far inside, so that the error
// of one particular product is within it too.
constexpr double kAim = 0.3;
constexpr double kAccept = 0.6;
// The relative error that rounding alone leaves in a compressed product.
constexpr double kRoundingLevel = 1e-14;

std::shared_ptr<const Covariance> BuildCompressed(
    const std::shared_ptr<const KernelEntries>& entries, Method method,
    const CovarianceOptions& options, const Context& context) {
  context.Report("clustering", 0);
  const auto tree = std::make_shared<const ClusterTree>(
      entries->frame_points(),
      options.leaf_size > 0
          ? options.leaf_size
          : NestedLeafSize(entries->evaluator(), entries->size(), options.tolerance));
  const double row_norm = entries->TypicalRowNorm();
  const double at_zero = std::abs(entries->evaluator().WithoutNugget().AtZero());
  const double rounding =
      kRoundingLevel *
      std::max(row_norm, at_zero * std::sqrt(static_cast<double>(entries->size())));
  // Builds overshoot more in 3-D, and with analytic kernels, whose near field is compressed too.
  double aim = kAim * options.tolerance * (tree->dimension() >= 3 ? 0.55 : 1) *
               (entries->evaluator().analytic_radius() > 0 ? 0.6 : 1);
  double last_error = 0;
  for (int attempt = 0;; ++attempt) {
    std::unique_ptr<Covariance> covariance =
        BuildNested(entries, tree, method, aim * row_norm, options.few_products, context);
    covariance->MeasureAccuracy(context);
    const double error = covariance->accuracy().relative;
    const bool stalled = attempt > 1 && !(error < 0.7 * last_error);
    const bool rounding_only = covariance->accuracy().absolute <= rounding * (attempt > 0 ? 10 : 1);
    if (error <= kAccept * options.tolerance || stalled || rounding_only) return covariance;
    aim *= std::clamp(0.7 * kAim * options.tolerance / error, 1e-3, 0.4);
    last_error = error;
  }
}

}  // namespace

Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements) {
  if (points.size() <= kLargestAutoDense || points.positions().cols() > 3) return Method::kDense;
  if (!SuitsFft(points)) return Method::kH2;
  // FFT pays in full for each measurement; H² pays once, more in 3-D, and little for each.
  const Index most_for_fft =
      std::max<Index>(points.dimension() == 3 ? 200 : 16, (Index{1} << 22) / points.size());
  if (measurements <= most_for_fft) return Method::kFft;
  return KernelEvaluator(kernel, points).smooth_away_from_origin() ? Method::kH2 : Method::kFft;
}

std::shared_ptr<const Covariance> BuildCovariance(const Points& points, const Kernel& kernel,
                                                  const CovarianceOptions& options,
                                                  const Context& context) {
  CheckTolerance(options.tolerance);
  Require(options.leaf_size >= 0, "leaf_size: {}; it must be at least 0", options.leaf_size);
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  const Method method =
      options.method == Method::kAuto ? ChooseMethod(points, kernel) : options.method;
  if (!IsExact(method)) return BuildCompressed(entries, method, options, context);
  std::unique_ptr<Covariance> covariance =
      method == Method::kFft ? BuildFft(points, entries, context) : BuildDense(entries, context);
  covariance->MeasureAccuracy(context);
  return covariance;
}

std::shared_ptr<const Covariance> ExplicitCovariance(Matrix matrix, const Context& context) {
  std::unique_ptr<Covariance> covariance =
      WrapDense(RequireSymmetric("covariance", std::move(matrix)));
  covariance->MeasureAccuracy(context);
  return covariance;
}

}  // namespace hcov
