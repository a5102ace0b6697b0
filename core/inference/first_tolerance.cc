#include <algorithm>
#include <cmath>

#include "core/inference/identifiability.h"
#include "core/inference/posterior.h"
#include "core/kernel/smoothness.h"

namespace hcov {

double FirstOperatorTolerance(const Points& points, const Kernel& kernel, double variance_scale,
                              const SparseMatrix& measurement, const Noise& noise,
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
