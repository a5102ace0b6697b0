#include "core/plan/routes.h"

#include "core/kernel/evaluator.h"
#include "core/kernel/smoothness.h"
#include "core/plan/thresholds.h"

namespace hcov {

bool SuitsDenseFactor(Index size, const Resources& resources) {
  return size <= kLargestDenseFactor &&
         resources.Fits(8 * 8 * std::pow(static_cast<double>(size), 2));
}

// Four matrices of the order of the observations, and a block of vectors of unknowns.
double SystemBytes(Index observations, Index unknowns) {
  const auto rows = static_cast<double>(observations);
  return 8 * (4 * rows * rows + 32 * static_cast<double>(unknowns));
}

// Without noise the iteration is slow, and full noise costs as much as the direct solver does.
bool PrefersIteration(const InversionShape& shape, const Resources& resources) {
  if (!resources.Fits(SystemBytes(shape.observations, shape.unknowns))) return true;
  return shape.observations > (shape.is_space_time ? kMostDirectSpaceTimeRows : kMostDirectRows) &&
         shape.observations > kProductsPerAggregate * shape.aggregates &&
         shape.has_independent_noise;
}

bool FactorsSitesWhole(Index sites, const SolveOptions& options) {
  if (sites <= kSitesAlwaysFactoredWhole) return true;
  return options.solver != Solver::kIterative &&
         (options.method == Method::kDense ||
          (options.method == Method::kAuto && sites <= kMostSitesFactoredWhole));
}

bool SamplesDensely(Index size, Method method) {
  return method == Method::kAuto ? size <= kLargestDenseSampler
                                 : method == Method::kDense && size <= kLargestAskedDenseSampler;
}

double FirstOperatorTolerance(const Points& points, const Kernel& kernel, double variance_scale,
                              const MeasurementMatrix& measurement, const Noise& noise,
                              double tolerance) {
  noise.CheckSize(measurement.rows());
  // The answer amplifies the operator's error by about the ratio of signal to noise, unless the
  // kernel is rough enough to keep the eigenvalues of Ψ up by itself. Only a start: fitted to
  // crosswell surveys, and corrected by the error estimates.
  const KernelEvaluator evaluator(kernel, points);
  const Vector row_sums = AbsoluteRowSums(measurement);
  const Vector variances = noise.Variances(measurement.rows());
  const double prior_variance = variance_scale * std::abs(evaluator.AtZero());
  double noise_share = 1;
  for (Index j = 0; j < row_sums.size(); ++j) {
    const double signal = prior_variance * row_sums[j] * row_sums[j];
    if (row_sums[j] > 0)
      noise_share = std::min(noise_share, signal > 0 ? variances[j] / signal : 0);
  }
  const double by_noise = 300 / std::sqrt(std::max(noise_share, 1e-10));
  const double by_roughness = std::pow(10.0, 2 * Smoothness(kernel));
  return tolerance / std::min(by_noise, by_roughness);
}

}  // namespace hcov
