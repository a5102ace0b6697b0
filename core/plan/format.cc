#include "core/operator/build.h"
#include "core/operator/fft.h"
#include "core/plan/costs.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

// Beyond 3 dimensions few blocks are far, so H pays only if most are zero or the kernel is flat.
bool SuitsHInManyDimensions(const Points& points, const KernelEvaluator& kernel,
                            const Layout& layout) {
  if (points.size() < kLeastPointsForHInManyDimensions) return false;
  if (std::isfinite(kernel.support_radius())) {
    return layout.reach < 0.01;
  }
  const Matrix frame = kernel.ToFrame(points).leftCols(kernel.dimension());
  const double side = (frame.colwise().maxCoeff() - frame.colwise().minCoeff()).maxCoeff();
  return kernel.dimension() <= kMostDimensionsForH && side <= kernel.analytic_radius();
}

}  // namespace

Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements) {
  if (points.size() <= kLargestDenseOperator) return Method::kDense;
  const KernelEvaluator evaluator(kernel, points);
  if (points.marks().times.size() + points.marks().classes.size() > 0) {
    // Without factors, a product of space and time has ridges that nothing compresses.
    return Layout(points, kernel).factors.empty() ? Method::kDense : Method::kH2;
  }
  if (evaluator.dimension() > 3) {
    return SuitsHInManyDimensions(points, evaluator, Layout(points, kernel)) ? Method::kH
                                                                             : Method::kDense;
  }
  if (!SuitsFft(points)) {
    if (measurements > kMostMeasurementsForH) return Method::kH2;
    // H² builds its bases for a whole volume, which a few lines through it do not repay.
    const Layout layout(points, kernel);
    const bool is_thin =
        layout.is_stringy && points.dimension() == 3 && points.size() <= kMostStrungPointsForH;
    return layout.is_creased || is_thin ? Method::kH : Method::kH2;
  }
  // FFT pays in full for each measurement; H² pays once, more in 3-D, and little for each.
  const Index most_for_fft =
      std::max<Index>(points.dimension() == 3 ? kMostRowsForFftInVolume : kMostRowsForFft,
                      kMostValuesForFft / points.size());
  if (measurements <= most_for_fft) return Method::kFft;
  return evaluator.smooth_away_from_origin() ? Method::kH2 : Method::kFft;
}

std::shared_ptr<const Covariance> BuildCovariance(const Points& points, const Kernel& kernel,
                                                  const CovarianceOptions& options,
                                                  const Context& context) {
  CovarianceOptions chosen = options;
  if (chosen.method == Method::kAuto) chosen.method = ChooseMethod(points, kernel);
  return BuildFormat(points, kernel, chosen, context);
}

}  // namespace hcov
