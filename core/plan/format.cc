#include "core/base/random.h"
#include "core/operator/build.h"
#include "core/operator/fft.h"
#include "core/plan/routes.h"
#include "core/plan/thresholds.h"

namespace hcov {
namespace {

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
  if (points.size() < kLeastPointsForHInManyDimensions) return false;
  if (std::isfinite(kernel.support_radius())) {
    return Reach(points, kernel) < 0.01 * static_cast<double>(points.size());
  }
  const Matrix frame = kernel.ToFrame(points.positions());
  const double side = (frame.colwise().maxCoeff() - frame.colwise().minCoeff()).maxCoeff();
  return kernel.dimension() <= kMostDimensionsForH && side <= kernel.analytic_radius();
}

}  // namespace

Method ChooseMethod(const Points& points, const Kernel& kernel, Index measurements) {
  if (points.size() <= kLargestDenseOperator) return Method::kDense;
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
