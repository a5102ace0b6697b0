#include "core/plan/routes.h"

#include <ranges>

#include "core/base/error.h"
#include "core/kernel/evaluator.h"
#include "core/kernel/smoothness.h"
#include "core/operator/footprint.h"
#include "core/plan/thresholds.h"

namespace hcov {

bool SuitsDenseFactor(Index size, const Resources& resources) {
  return size <= kLargestDenseFactor &&
         resources.Fits(8 * 8 * std::pow(static_cast<double>(size), 2));
}

// A cell costs as much as some tens of entries, and takes memory where those take none.
bool SuitsFactors(Index cells, Index points) {
  return cells <= kCellsAlwaysFactored * points ||
         (cells <= kMostCellsFactored && kEntriesPerCell * cells / points <= points);
}

// Ψ, up to three more such matrices while they are small, and a block of vectors of unknowns.
double SystemBytes(Index observations, Index unknowns) {
  const double entries = std::pow(static_cast<double>(observations), 2);
  return 8 * (entries + std::min(3 * entries, 0x1p24 + 512 * static_cast<double>(observations)) +
              32 * static_cast<double>(unknowns));
}

bool SuitsReduction(Index observations, Index touched) {
  return observations > kLeastRowsReduced && touched > 0 && 2 * observations >= 3 * touched;
}

// Both matrices, and as much as one of them for all else.
bool HasRoomForProjection(Index observations, Index unknowns, const Resources& resources) {
  return observations <= kMostRowsAlwaysProjected ||
         (observations <= kMostRowsProjected &&
          resources.Fits(3 * SystemBytes(observations, unknowns)));
}

Index MixColumns(Index observations, std::size_t memory_limit) {
  return std::max<Index>(WorkspaceAllowance(Index{1} << 27, memory_limit) / (2 * observations + 1),
                         256);
}

double MixBytes(Index observations, std::size_t memory_limit) {
  return 16 * static_cast<double>(observations *
                                  std::min(observations, MixColumns(observations, memory_limit)));
}

void RequireCountFits(const Resources& resources, std::string_view what, Index count,
                      std::string_view items, const std::function<double(Index)>& bytes,
                      std::string_view remedy) {
  try {
    resources.RequireFits(what, bytes(count));
  } catch (const Error& error) {
    const auto counts = std::views::iota(Index{1}, count + 1);
    const Index most = *std::ranges::partition_point(counts, [&](Index fewer) {
      return resources.Fits(bytes(fewer));
    }) - 1;
    if (most == 0) throw;
    Fail(error.code(), "{}. About {} {} would fit; {}", error.what(), most, items, remedy);
  }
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
