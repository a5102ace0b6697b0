#include "core/posterior/kriging/known_targets.h"

#include <algorithm>
#include <cmath>

#include "core/kernel/evaluator.h"
#include "core/kernel/same_place.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

// For each query, a point with the very same place and marks, or -1.
Indices FindSameMarks(const Points& queries, const Points& points, const Kernel& kernel) {
  const ClusterTree tree = KernelEntries(Points::Join(points, queries), kernel).Tree(32);
  Indices same(queries.size());
  for (Index i = 0; i < queries.size(); ++i) {
    const Index first = tree.Originals(tree.positions()[points.size() + i], 1).front();
    same[i] = first < points.size() ? first : -1;
  }
  return same;
}

// Pairs targets with the noise-free sites that only rounding keeps from them.
KnownTargets FindClosePairs(const KrigingProblem& problem) {
  const Points& sites = *problem.sites.points;
  const Vector noise = problem.sites.noise.Variances(sites.size());
  Indices exact = AllIndices(sites.size());
  std::erase_if(exact, [&](Index site) { return noise[site] != 0; });
  if (exact.empty()) return {};
  const Indices places =
      sites.marks().empty()
          ? FindSamePlaces(*problem.targets, sites.Some(exact), *problem.sites.kernel)
          : FindSameMarks(*problem.targets, sites.Some(exact), *problem.sites.kernel);
  KnownTargets pairs;
  for (Index target = 0; target < std::ssize(places); ++target) {
    if (places[target] < 0) continue;
    pairs.targets.push_back(target);
    pairs.sites.push_back(exact[places[target]]);
  }
  return pairs;
}

}  // namespace

KnownTargets FindKnownTargets(const KrigingProblem& problem, double tolerance) {
  const KnownTargets close = FindClosePairs(problem);
  if (close.targets.empty()) return {};
  const Matrix& sites = problem.sites.points->positions();
  const Matrix extent = sites.colwise().maxCoeff() - sites.colwise().minCoeff();
  const double negligible = std::min(5e-11, 1e-4 * tolerance);

  // The variance is at most that of the difference to the site, 2 (k(0) − k(offset)).
  const KernelEvaluator kernel(*problem.sites.kernel, *problem.sites.points);
  const auto kernel_at = [&](const Matrix& offsets) {
    const Matrix origin = Matrix::Zero(1, kernel.dimension());
    return kernel.Block(origin, kernel.OffsetsToFrame(offsets));
  };
  RowMatrix values = RowMatrix::Constant(1, std::ssize(close.targets), kernel.AtZero());
  double size = std::abs(kernel.AtZero());
  if (kernel.is_stationary()) {
    values = kernel_at(problem.targets->positions()(close.targets, Eigen::all) -
                       sites(close.sites, Eigen::all));
    size = std::max(size, std::abs(kernel_at(extent)(0, 0)));
  }
  KnownTargets known;
  for (Index i = 0; i < values.cols(); ++i) {
    const Index target = close.targets[i];
    const Index site = close.sites[i];
    const auto terms = problem.drift.at_sites.row(site);
    if (2 * std::abs(kernel.AtZero() - values(0, i)) > (negligible + 1e-15) * size ||
        problem.TargetScale(target) != problem.SiteScale(site) ||
        (problem.drift.at_targets.row(target) - terms).norm() >
            (1e-4 * tolerance + 1e-14) * terms.norm()) {
      continue;
    }
    known.targets.push_back(target);
    known.sites.push_back(site);
  }
  return known;
}

}  // namespace hcov
