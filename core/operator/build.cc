#include "core/operator/build.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/random.h"
#include "core/base/refine.h"
#include "core/base/validate.h"
#include "core/kernel/shapes.h"
#include "core/operator/dense.h"
#include "core/operator/fft.h"
#include "core/operator/hierarchical/hierarchical.h"
#include "core/operator/nested/nested.h"
#include "core/operator/sum.h"

namespace hcov {
namespace {

constexpr Index kHierarchicalLeafSize = 64;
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
      nested ? NestedTree(*entries, method, options.tolerance, context, options.leaf_size)
             : entries->Tree(options.leaf_size > 0 ? options.leaf_size : kHierarchicalLeafSize,
                             context));
  const OperatorShape shape = {method,
                               entries->size(),
                               tree->dimension(),
                               options.tolerance,
                               options.few_products,
                               entries->HasLocalLengths()};
  const double row_norm = entries->TypicalRowNorm();
  const double at_zero = std::abs(entries->evaluator().WithoutNugget().AtZero());
  const double rounding =
      kRoundingLevel *
      std::max(row_norm, at_zero * std::sqrt(static_cast<double>(entries->size())));
  double aim = kAim * options.tolerance;
  // Nested bases overshoot more with analytic kernels, whose near field is compressed.
  if (nested && entries->evaluator().analytic_radius() > 0) aim *= 0.6;
  std::unique_ptr<Covariance> covariance;
  double effort = 1;
  const auto attempt = [&](double relative) {
    const double least_error = rounding * (covariance ? 10 : 1);
    if (covariance) effort *= 3;
    covariance.reset();
    covariance = nested ? BuildNested(entries, tree, shape, relative * row_norm, context, effort)
                        : BuildHierarchical(entries, tree,
                                            {method == Method::kHodlr, relative * row_norm, kinks,
                                             DefaultFactorMemory(context), options.tolerance},
                                            context);
    covariance->MeasureAccuracy(context);
    const Accuracy& accuracy = covariance->accuracy();
    return Attempt{accuracy.relative, accuracy.absolute <= least_error ? 0 : relative};
  };
  Refine({.goal = kAccept * options.tolerance,
          .first = aim,
          .most_attempts = 8,
          .margin = 0.7 * kAim / kAccept,
          .boldest = 1e-3,
          .mildest = 0.4,
          .patience = 30},
         attempt);
  return covariance;
}

}  // namespace

std::shared_ptr<const Covariance> BuildFormat(const Points& points, const Kernel& kernel,
                                              const CovarianceOptions& options,
                                              const Context& context) {
  CheckTolerance(options.tolerance);
  RequireIn("leaf_size", options.leaf_size >= 0, "{}; it must be at least 0", options.leaf_size);
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  const Method method = options.method;
  if (!IsExact(method)) {
    const std::vector<Kernel> shapes = SplitByShape(kernel, points);
    if (shapes.size() == 1)
      return BuildCompressed(entries, KinksOf(kernel, points), method, options, context);
    // No one tree suits terms of different anisotropy.
    std::vector<std::shared_ptr<const Covariance>> parts;
    parts.reserve(shapes.size());
    for (const Kernel& shape : shapes) {
      parts.push_back(BuildCompressed(std::make_shared<const KernelEntries>(points, shape),
                                      KinksOf(shape, points), method, options,
                                      ContextOfPart(context, shapes.size())));
    }
    return SumCovariance(entries, std::move(parts));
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
