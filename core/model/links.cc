#include "core/model/links.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/parallel.h"
#include "core/geometry/neighbours.h"
#include "core/kernel/evaluator.h"
#include "core/model/arrays.h"
#include "core/model/parts.h"
#include "core/model/prior_source.h"
#include "core/operator/measurement_matrix.h"

namespace hcov {
namespace {

constexpr Index kLinksInTime = 2;

struct Ordered {
  Indices ranks;
  Links links;
};

// From coarse to fine, so that some links are long.
Ordered ByDistance(const PriorSource& prior, Index count) {
  const Cached<Points> points = prior.GetPoints();
  const KernelEvaluator kernel(prior.model().field()->kernel, *points.value);
  const NeighbourSearch search(kernel.ToFrame(*points.value).leftCols(kernel.dimension()));
  std::vector<NeighbourSearch::Group> groups = search.Groups(1);
  std::ranges::stable_sort(groups, std::greater<>(), &NeighbourSearch::Group::stride);
  Ordered ordered = {Indices(points->size()), Links(points->size())};
  ParallelPieces(std::ssize(groups), 256, [&](Index first, Index size) {
    for (Index rank = first; rank < first + size; ++rank) {
      const Index point = search.order()[groups[rank].begin];
      ordered.ranks[point] = rank;
      search.AddNearest(groups[rank], count, 1, ordered.links[point]);
      for (Index& near : ordered.links[point]) near = search.order()[near];
    }
  });
  return ordered;
}

// The strongest correlations with earlier rows, and of equal ones the latest.
Ordered ByCorrelation(const MeasurementMatrix& matrix, Index count) {
  Vector roots = Vector::Zero(matrix.rows());
  for (Index row = 0; row < matrix.rows(); ++row) {
    matrix.ForEachIn(row, [&](Index j, double value) {
      if (j == row) roots[j] = std::sqrt(std::abs(value));
    });
  }
  Ordered ordered = {AllIndices(matrix.rows()), Links(matrix.rows())};
  ParallelPieces(matrix.rows(), 256, [&](Index first, Index size) {
    for (Index row = first; row < first + size; ++row) {
      std::vector<std::pair<float, Index>> earlier;
      matrix.ForEachIn(row, [&](Index j, double value) {
        if (j < row && roots[j] > 0 && roots[row] > 0)
          earlier.emplace_back(std::abs(value) / roots[j] / roots[row], j);
      });
      std::ranges::sort(earlier, std::greater<>());
      earlier.resize(std::min(count, std::ssize(earlier)));
      for (const auto& link : earlier) ordered.links[row].push_back(link.second);
    }
  });
  return ordered;
}

// The factor of a product is the product of the factors.
Ordered Product(const Ordered& time, const Ordered& space) {
  const Index points = std::ssize(space.ranks);
  const Index size = std::ssize(time.ranks) * points;
  Ordered ordered = {Indices(size), Links(size)};
  ParallelFor(std::ssize(time.ranks), [&](Index step) {
    for (Index point = 0; point < points; ++point) {
      ordered.ranks[step * points + point] = time.ranks[step] * points + space.ranks[point];
      Indices& links = ordered.links[step * points + point];
      for (const Index near : space.links[point]) links.push_back(step * points + near);
      for (const Index other : time.links[step]) {
        links.push_back(other * points + point);
        for (const Index near : space.links[point]) links.push_back(other * points + near);
      }
    }
  });
  return ordered;
}

// NOLINTNEXTLINE(misc-no-recursion): factors have no factors.
Ordered OfLeaf(Resources& resources, const Prior& leaf, Index count) {
  if (leaf.field()) return ByDistance(PriorSource(resources, leaf), count);
  if (const SpaceTime* factors = leaf.factors()) {
    return Product(OfLeaf(resources, *factors->time, kLinksInTime),
                   OfLeaf(resources, *factors->space, count / (kLinksInTime + 1)));
  }
  if (const auto* dense = std::get_if<Array>(&leaf.source)) {
    return ByCorrelation(MeasurementMatrix(ToDense(resources, "covariance", *dense)), count);
  }
  return ByCorrelation(
      MeasurementMatrix(ToSparse(resources, "covariance", std::get<SparseArray>(leaf.source))),
      count);
}

}  // namespace

// The first term that links an unknown to others gives it its place in the order.
Links LinksOf(Resources& resources, const Prior& prior, Index count) {
  std::vector<std::pair<Index, Ordered>> terms;
  Indices ranks = AllIndices(prior.size());
  std::vector<bool> is_ranked(prior.size());
  for (const Member& leaf : LeavesOf(prior)) {
    const Ordered& own =
        terms.emplace_back(leaf.first, OfLeaf(resources, leaf.prior, count)).second;
    const auto ranked = is_ranked.begin() + leaf.first;
    if (std::ranges::all_of(own.links, &Indices::empty) ||
        std::find(ranked, ranked + leaf.size(), true) != ranked + leaf.size()) {
      continue;
    }
    std::fill_n(ranked, leaf.size(), true);
    for (Index i = 0; i < leaf.size(); ++i) ranks[leaf.first + i] = leaf.first + own.ranks[i];
  }
  Links links(prior.size());
  for (const auto& [first, term] : terms) {
    for (Index i = 0; i < std::ssize(term.links); ++i) {
      for (const Index j : term.links[i]) {
        const bool is_later = ranks[first + i] > ranks[first + j];
        Indices& own = links[first + (is_later ? i : j)];
        const Index other = first + (is_later ? j : i);
        if (std::ssize(own) < 2 * count && std::ranges::count(own, other) == 0)
          own.push_back(other);
      }
    }
  }
  return links;
}

}  // namespace hcov
