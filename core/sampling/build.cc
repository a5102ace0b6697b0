#include "core/sampling/build.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/kernel/smoothness.h"
#include "core/operator/build.h"
#include "core/operator/fft.h"
#include "core/plan/routes.h"
#include "core/sampling/by_scales.h"
#include "core/sampling/dense_sampler.h"
#include "core/sampling/embedding.h"
#include "core/sampling/interpolated.h"
#include "core/sampling/square_root.h"

namespace hcov {
namespace {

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
  RequireIn("kernel", degree <= 2,
            "{} is not a valid covariance here, so there is nothing to draw from; choose "
            "another kernel",
            kernel.ToString());
  return degree;
}

std::unique_ptr<Sampler> BuildByFft(const Points& points, const Kernel& kernel,
                                    const KernelEntries& entries, Method method, double tolerance,
                                    const Reserver& reserve, const Context& context) {
  if (method != Method::kAuto && method != Method::kFft) return nullptr;
  const KernelEvaluator& evaluator = entries.evaluator();
  const double allowed = tolerance * evaluator.AtZero();
  if (const std::optional<Lattice> lattice = SuitableLattice(points)) {
    const auto embed = [&](double most_nodes) {
      return BuildLatticeSampler(*lattice, LevelsOf(*lattice, evaluator), Stationary::Of(evaluator),
                                 {allowed, most_nodes, reserve}, context);
    };
    auto sampler = embed(kCheapEmbeddingNodes);
    // A kernel that is smooth throughout has no small scales, and one with a range is no mixture.
    if (!sampler && evaluator.analytic_radius() == 0 && evaluator.smooth_away_from_origin()) {
      sampler = BuildSamplerByScales(points, *lattice, kernel, tolerance, reserve, context);
    }
    if (!sampler && 64 * static_cast<double>(lattice->size()) > kCheapEmbeddingNodes)
      sampler = embed(kMostEmbeddingNodes);
    if (sampler) return sampler;
  } else if (method == Method::kFft) {
    return nullptr;  // The operator refuses, and says why.
  }
  return BuildInterpolatedSampler(entries.frame_points(), Stationary::Of(evaluator.WithoutNugget()),
                                  evaluator.nugget(), {allowed, kMostEmbeddingNodes, reserve},
                                  context);
}

}  // namespace

void CheckPriorCanBeDrawn(const Kernel& kernel, const Points& points) {
  RequireIn("kernel", ValidDriftDegree(kernel, points) < 0,
            "{} is a generalized covariance, which has no prior variance to draw from; it "
            "gives conditional draws, from an inversion with a drift",
            kernel.ToString());
}

Cached<Sampler> BuildSampler(const PriorParts& prior, double tolerance, const Reserver& reserve) {
  const Context& context = prior.resources().context();
  const Cached<Points> cached_points = prior.GetPoints();
  const Points& points = *cached_points.value;
  const Kernel& kernel = prior.model().field()->kernel;
  tolerance = std::max(tolerance, kTightestSamplerTolerance);
  const auto entries = std::make_shared<const KernelEntries>(points, kernel);
  const Pinning pinning(points, *entries, ValidDriftDegree(kernel, points));
  if (pinning.variance() == 0) return Hold<Sampler>(ZeroSampler(points.size()));

  if (SamplesDensely(points.size(), prior.model().method)) {
    const Lease room = reserve(DenseSamplerBytes(points.size()));
    Matrix matrix = entries->Whole(context);
    pinning.AddBlock(AllIndices(points.size()), matrix);
    return Hold<Sampler>(BuildDenseSampler("kernel", std::move(matrix), context));
  }
  Cached<Sampler> sampler;
  if (pinning.empty() && entries->evaluator().is_stationary()) {
    sampler = Hold<Sampler>(BuildByFft(points, kernel, *entries, prior.model().method,
                                       kEmbeddingShare * tolerance, reserve, context));
    if (sampler) return sampler;
  }
  const double share = Smoothness(kernel) > 1 ? kOperatorShareIfSmooth : kOperatorShare;
  const double row_norm = std::max(entries->TypicalRowNorm() / pinning.variance(), 1.0);
  Refine(OfOperator(tolerance, share * tolerance / row_norm, prior.is_exact()), [&](double decade) {
    sampler = {};
    // A tighter operator, even one at hand, would give other draws.
    const Cached<Covariance> covariance = prior.GetCovariance(prior.Decades(decade).front());
    sampler = Hold<Sampler>(
        BuildSquareRootSampler(entries, pinning, covariance.value, tolerance, reserve, context),
        covariance.total_bytes());
    return Attempt{sampler->error().total(), decade, covariance->accuracy().relative};
  });
  return sampler;
}

}  // namespace hcov
