#include "core/inference/sampling/build.h"

#include <algorithm>
#include <cmath>

#include "core/inference/sampling/dense_sampler.h"
#include "core/inference/sampling/embedding.h"
#include "core/inference/sampling/interpolated.h"
#include "core/inference/sampling/square_root.h"
#include "core/kernel/smoothness.h"
#include "core/operator/build.h"
#include "core/operator/fft.h"
#include "core/operator/tighten.h"

namespace hcov {
namespace {

constexpr Index kLargestAutoDense = 2000;
constexpr Index kLargestDense = 6000;
// Shares of the tolerance. They are small, since conditioning amplifies these errors a few times.
constexpr double kEmbeddingShare = 0.15;
constexpr double kOperatorShare = 0.1;
// Under a smooth kernel the nugget is all that keeps the operator's error from making it
// indefinite.
constexpr double kOperatorShareIfSmooth = 1e-3;

std::optional<int> DriftDegree(const Kernel& kernel, const Points& points) {
  return kernel.RequiredDriftDegree(static_cast<int>(points.positions().cols()));
}

int ValidDriftDegree(const Kernel& kernel, const Points& points) {
  const int degree = DriftDegree(kernel, points).value_or(3);
  Require(degree <= 2,
          "kernel: {} is not a valid covariance here, so there is nothing to draw from; choose "
          "another kernel",
          kernel.ToString());
  return degree;
}

std::unique_ptr<Sampler> BuildByFft(const Points& points, const KernelEntries& entries,
                                    const SamplerOptions& options, double tolerance,
                                    const Context& context) {
  if (options.method != Method::kAuto && options.method != Method::kFft) return nullptr;
  if (const std::optional<Lattice> lattice = SuitableLattice(points)) {
    auto sampler =
        BuildLatticeSampler(*lattice, entries.evaluator(), tolerance, options.reserve, context);
    if (sampler) return sampler;
  } else if (options.method == Method::kFft) {
    return nullptr;  // The operator refuses, and says why.
  }
  return BuildInterpolatedSampler(entries, tolerance, options.reserve, context);
}

}  // namespace

bool SamplesDensely(Index size, Method method) {
  return method == Method::kAuto ? size <= kLargestAutoDense
                                 : method == Method::kDense && size <= kLargestDense;
}

void CheckPriorCanBeDrawn(const Kernel& kernel, const Points& points) {
  Require(ValidDriftDegree(kernel, points) < 0,
          "kernel: {} is a generalized covariance, which has no prior variance to draw from; it "
          "gives conditional draws, from an inversion with a drift",
          kernel.ToString());
}

std::unique_ptr<Sampler> BuildSampler(const Points& points, const Kernel& kernel,
                                      const SamplerOptions& options, const Context& context) {
  CheckTolerance(options.tolerance);
  const double tolerance = std::max(options.tolerance, kTightestSamplerTolerance);
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  const Pinning pinning(points, *entries, ValidDriftDegree(kernel, points));
  if (pinning.variance() == 0) return ZeroSampler(points.size());
  if (SamplesDensely(points.size(), options.method)) {
    const auto room = options.reserve(DenseSamplerBytes(points.size()));
    Matrix matrix = entries->Whole(context);
    pinning.AddBlock(AllIndices(points.size()), matrix);
    return BuildDenseSampler("kernel", std::move(matrix), context);
  }
  std::unique_ptr<Sampler> sampler;
  if (pinning.empty()) {
    sampler = BuildByFft(points, *entries, options, kEmbeddingShare * tolerance, context);
    if (sampler) return sampler;
  }

  const Method method =
      options.method == Method::kAuto ? ChooseMethod(points, kernel) : options.method;
  const double share = Smoothness(kernel) > 1 ? kOperatorShareIfSmooth : kOperatorShare;
  const double row_norm = std::max(entries->TypicalRowNorm() / pinning.variance(), 1.0);
  TightenUntil(tolerance, share * tolerance / row_norm, IsExact(method), [&](double decade) {
    sampler.reset();
    sampler = BuildSquareRootSampler(entries, pinning, options.get_operator(decade), tolerance,
                                     options.reserve, context);
    return Attempt{sampler->error().total(), decade};
  });
  return sampler;
}

}  // namespace hcov
