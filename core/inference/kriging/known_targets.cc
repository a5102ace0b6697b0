#include "core/inference/kriging/known_targets.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

#include "core/kernel/evaluator.h"

namespace hcov {
namespace {

// Pairs targets with noise-free sites within `radius`, by sorting along a line that no grid
// follows.
KnownTargets FindClosePairs(const KrigingProblem& problem, double radius) {
  const Matrix& sites = problem.sites.points->positions();
  const Matrix& targets = problem.targets->positions();
  const Vector noise = problem.sites.noise.Variances(sites.rows());
  const auto along = [](const Matrix& points, Index row) {
    double sum = 0;
    for (Index a = 0; a < points.cols(); ++a) {
      sum = 0.43542871903 * sum + 0.56457128097 * points(row, a);
    }
    return sum;
  };
  std::vector<std::pair<double, Index>> sorted;
  for (Index site = 0; site < sites.rows(); ++site) {
    if (noise[site] == 0) sorted.emplace_back(along(sites, site), site);
  }
  std::sort(sorted.begin(), sorted.end());
  KnownTargets pairs;
  for (Index target = 0; !sorted.empty() && target < targets.rows(); ++target) {
    const double place = along(targets, target);
    auto next = std::lower_bound(sorted.begin(), sorted.end(), std::pair(place - radius, Index{0}));
    double nearest = std::numeric_limits<double>::infinity();
    Index found = 0;
    for (; next != sorted.end() && next->first <= place + radius; ++next) {
      const double distance = (targets.row(target) - sites.row(next->second)).norm();
      if (distance >= nearest) continue;
      nearest = distance;
      found = next->second;
    }
    if (nearest > radius) continue;
    pairs.targets.push_back(target);
    pairs.sites.push_back(found);
  }
  return pairs;
}

}  // namespace

KnownTargets FindKnownTargets(const KrigingProblem& problem, double tolerance) {
  const Matrix& sites = problem.sites.points->positions();
  const Matrix extent = sites.colwise().maxCoeff() - sites.colwise().minCoeff();
  const double negligible = std::min(1e-8, 1e-4 * tolerance);
  const double rounding = 4 * std::numeric_limits<double>::epsilon() * sites.cwiseAbs().maxCoeff();
  const KnownTargets close = FindClosePairs(problem, 1e-2 * negligible * extent.norm() + rounding);
  if (close.targets.empty()) return {};

  // The variance is at most that of the difference to the site, 2 (k(0) − k(offset)).
  const KernelEvaluator kernel(*problem.sites.kernel, *problem.sites.points);
  const auto kernel_at = [&](const Matrix& offsets) {
    const Matrix origin = Matrix::Zero(1, kernel.dimension());
    return kernel.Block(origin, kernel.OffsetsToFrame(offsets));
  };
  const RowMatrix values = kernel_at(problem.targets->positions()(close.targets, Eigen::all) -
                                     sites(close.sites, Eigen::all));
  const double size = std::max(std::abs(kernel.AtZero()), std::abs(kernel_at(extent)(0, 0)));
  KnownTargets known;
  for (Index i = 0; i < values.cols(); ++i) {
    const Index target = close.targets[i];
    const Index site = close.sites[i];
    const auto terms = problem.drift.at_sites.row(site);
    if (2 * std::abs(kernel.AtZero() - values(0, i)) > (negligible + 1e-15) * size ||
        problem.TargetScale(target) != problem.SiteScale(site) ||
        (problem.drift.at_targets.row(target) - terms).norm() >
            (negligible + 1e-14) * terms.norm()) {
      continue;
    }
    known.targets.push_back(target);
    known.sites.push_back(site);
  }
  return known;
}

}  // namespace hcov
