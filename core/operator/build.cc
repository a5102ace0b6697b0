#include "core/operator/build.h"

#include <algorithm>
#include <cmath>

#include "core/base/random.h"
#include "core/base/validate.h"
#include "core/operator/dense.h"
#include "core/operator/fft.h"
#include "core/operator/hierarchical/hierarchical.h"
#include "core/operator/nested/nested.h"
#include "core/operator/tighten.h"

namespace hcov {
namespace {

constexpr Index kLargestAutoDense = 2000;
constexpr Index kHierarchicalLeafSize = 64;
// Under a kernel with a kink, H² needs the true far points, which cost more than an H matrix once
// a point has this many within reach. But only H² projects on many measurements cheaply.
constexpr double kMostReachForH2 = 250;
constexpr Index kMostMeasurementsForH = 1000;
// A build aims this far inside its tolerance, and is accepted this far inside, so that the error
// of one particular product is within it too.
constexpr double kAim = 0.3;
constexpr double kAccept = 0.6;
// The relative error that rounding alone leaves in a compressed product.
constexpr double kRoundingLevel = 1e-14;

std::shared_ptr<const Covariance> BuildCompressed(
    const std::shared_ptr<const KernelEntries>& entries, const Kinks& kinks, Method method,
    const CovarianceOptions& options, const Context& context) {
  context.Report("clustering", 0);
  const bool nested = method == Method::kH2 || method == Method::kHss;
  const auto tree = std::make_shared<const ClusterTree>(
      nested && options.leaf_size == 0
          ? NestedTree(*entries, method, options.tolerance, context)
          : ClusterTree(entries->frame_points(),
                        options.leaf_size > 0 ? options.leaf_size : kHierarchicalLeafSize,
                        context));
  const OperatorShape shape = {method, entries->size(), tree->dimension(), options.tolerance,
                               options.few_products};
  const double row_norm = entries->TypicalRowNorm();
  const double at_zero = std::abs(entries->evaluator().WithoutNugget().AtZero());
  const double rounding =
      kRoundingLevel *
      std::max(row_norm, at_zero * std::sqrt(static_cast<double>(entries->size())));
  double aim = kAim * options.tolerance;
  // Nested bases overshoot more with analytic kernels, whose near field is compressed.
  if (nested && entries->evaluator().analytic_radius() > 0) aim *= 0.6;
  double last_error = 0;
  for (int attempt = 0;; ++attempt) {
    std::unique_ptr<Covariance> covariance =
        nested ? BuildNested(entries, tree, shape, aim * row_norm, context)
               : BuildHierarchical(entries, tree,
                                   {method == Method::kHodlr, aim * row_norm, kinks,
                                    DefaultFactorMemory(context), options.tolerance},
                                   context);
    covariance->MeasureAccuracy(context);
    const double error = covariance->accuracy().relative;
    const bool stalled = attempt > 1 && !(error < 0.7 * last_error);
    const bool rounding_only = covariance->accuracy().absolute <= rounding * (attempt > 0 ? 10 : 1);
    if (error <= kAccept * options.tolerance || stalled || rounding_only) return covariance;
    aim *= std::clamp(0.7 * kAim * options.tolerance / error, 1e-3, 0.4);
    last_error = error;
  }
}

// The mean number of entries in a row that are not zero, from a sample.
double Reach(const Points& points, const KernelEvaluator& kernel) {
  Random random(5);
  const auto sample = [&](Index count) {
    return kernel.ToFrame(
        points.positions()(SpreadSample(points.size(), count, random), Eigen::all));
  };
  const Matrix rows = sample(64);
  const RowMatrix block = kernel.Block(rows, sample(8192));
  return static_cast<double>((block.array() != 0).count() * points.size()) /
         static_cast<double>(block.size());
}

// Beyond 3 dimensions few blocks are far, so H pays only if most are zero or the kernel is flat.
bool SuitsHInManyDimensions(const Points& points, const KernelEvaluator& kernel) {
  constexpr Index kLeastPoints = 20'000;
  constexpr int kMostDimensions = 5;
  if (points.size() < kLeastPoints) return false;
  if (std::isfinite(kernel.support_radius())) {
    return Reach(points, kernel) < 0.01 * static_cast<double>(points.size());
  }
  const Matrix frame = kernel.ToFrame(points.positions());
  const double side = (frame.colwise().maxCoeff() - frame.colwise().minCoeff()).maxCoeff();
  return kernel.dimension() <= kMostDimensions && side <= kernel.analytic_radius();
}

}  // namespace

Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements) {
  if (points.size() <= kLargestAutoDense) return Method::kDense;
  const KernelEvaluator evaluator(kernel, points);
  if (evaluator.dimension() > 3) {
    return SuitsHInManyDimensions(points, evaluator) ? Method::kH : Method::kDense;
  }
  if (!SuitsFft(points)) {
    const bool suits_h = !evaluator.smooth_away_from_origin() &&
                         measurements <= kMostMeasurementsForH &&
                         Reach(points, evaluator) > kMostReachForH2;
    return suits_h ? Method::kH : Method::kH2;
  }
  // FFT pays in full for each measurement; H² pays once, more in 3-D, and little for each.
  const Index most_for_fft =
      std::max<Index>(points.dimension() == 3 ? 200 : 16, (Index{1} << 22) / points.size());
  if (measurements <= most_for_fft) return Method::kFft;
  return evaluator.smooth_away_from_origin() ? Method::kH2 : Method::kFft;
}

std::shared_ptr<const Covariance> BuildCovariance(const Points& points, const Kernel& kernel,
                                                  const CovarianceOptions& options,
                                                  const Context& context) {
  CheckTolerance(options.tolerance);
  Require(options.leaf_size >= 0, "leaf_size: {}; it must be at least 0", options.leaf_size);
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  const Method method =
      options.method == Method::kAuto ? ChooseMethod(points, kernel) : options.method;
  if (!IsExact(method)) {
    return BuildCompressed(entries, KinksOf(kernel, points), method, options, context);
  }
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
