#include "core/geometry/neighbours.h"

#include <algorithm>
#include <functional>
#include <limits>
#include <queue>
#include <tuple>
#include <utility>

#include "core/base/memory.h"
#include "core/geometry/cluster_tree.h"

namespace hcov {
namespace {

constexpr Index kLeafSize = 16;
// Ranks the points inside a group's box, which are all at no distance from it.
constexpr double kCentreWeight = 0.05;
// Points examined for each one wanted, at most.
constexpr Index kEffort = 40;

}  // namespace

// Squared distances from one group.
class NeighbourSearch::Query {
 public:
  Query(const RowMatrix& points, const Group& group)
      : lower_(points.row(group.begin)), upper_(lower_) {
    for (Index i = 1; i < group.size; ++i) {
      lower_ = lower_.cwiseMin(points.row(group[i]).transpose());
      upper_ = upper_.cwiseMax(points.row(group[i]).transpose());
    }
  }

  double To(const double* lower, const double* upper) const {
    double sum = 0;
    for (Index a = 0; a < lower_.size(); ++a) {
      const double centre = (lower_[a] + upper_[a]) / 2;
      const double gap = std::max(std::max(lower[a] - upper_[a], lower_[a] - upper[a]), 0.0);
      const double offset = std::max(std::max(lower[a] - centre, centre - upper[a]), 0.0);
      sum += gap * gap + kCentreWeight * offset * offset;
    }
    return sum;
  }

 private:
  Vector lower_;
  Vector upper_;
};

NeighbourSearch::NeighbourSearch(const Matrix& points) {
  const ClusterTree tree(points, kLeafSize);
  order_.assign(tree.order().begin(), tree.order().end());
  points_ = points(order_, Eigen::all);
  cells_.resize(tree.node_count());
  std::tie(lower_, upper_) = tree.Boxes();
  for (int id = tree.node_count() - 1; id >= 0; --id) {
    const ClusterTree::Node& node = tree.node(id);
    const IndexSpan own = tree.Originals(node.begin, node.size);
    const Index begin = own.data() - tree.order().data();
    cells_[id] = {begin, begin + std::ssize(own), node.first_child, node.children};
  }
}

std::vector<NeighbourSearch::Group> NeighbourSearch::Groups(Index most) const {
  const Index size = std::ssize(order_);
  // Point 0 is a multiple of every stride, and so the coarsest of all.
  std::vector<Group> groups = {{0, 1, 2 * size}};
  for (Index stride = 1; stride < size; stride *= 2) {
    for (std::vector<int> open = {0}; !open.empty();) {
      const Cell& cell = cells_[open.back()];
      open.pop_back();
      const Index first = RoundUp(cell.begin + stride, 2 * stride) - stride;
      const Index count = (cell.end - first + 2 * stride - 1) / (2 * stride);
      if (count > most && cell.children > 0) {
        for (int c = 0; c < cell.children; ++c) open.push_back(cell.first_child + c);
        continue;
      }
      for (Index i = 0; i < count; i += most) {
        groups.push_back({first + 2 * stride * i, std::min(most, count - i), stride});
      }
    }
  }
  std::ranges::sort(groups, {}, &Group::begin);
  return groups;
}

void NeighbourSearch::AddNearest(const Group& group, Index count, Index coarsening,
                                 Indices& found) const {
  if (group.begin == 0 || count == 0) return;
  const Query query(points_, group);
  const Index stride = group.stride * coarsening;
  using Ranked = std::pair<double, Index>;
  std::vector<Ranked> best;
  double limit = std::numeric_limits<double>::infinity();
  const auto keep_nearest = [&] {
    if (std::ssize(best) < count) return;
    std::ranges::nth_element(best, best.begin() + count - 1);
    best.resize(count);
    limit = best.back().first;
  };

  std::priority_queue<Ranked, std::vector<Ranked>, std::greater<>> open;
  open.emplace(0, 0);
  for (Index effort = kEffort * count; effort > 0 && !open.empty() && open.top().first < limit;) {
    const Cell& cell = cells_[open.top().second];
    open.pop();
    if (cell.children > 0 && cell.end - cell.begin > 2 * kLeafSize * stride) {
      for (int c = cell.first_child; c < cell.first_child + cell.children; ++c) {
        open.emplace(query.To(&lower_(c, 0), &upper_(c, 0)), c);
      }
      continue;
    }
    // Of a heap of copies, a few are as good as all.
    const Index end = std::min(cell.end, cell.begin + 4 * kLeafSize * stride);
    for (Index i = RoundUp(cell.begin, stride); i < end; i += stride, --effort) {
      if ((i & group.stride) != 0 && i >= group.begin) continue;
      const double distance = query.To(&points_(i, 0), &points_(i, 0));
      if (distance < limit && std::ranges::find(found, i) == found.end()) {
        best.emplace_back(distance, i);
      }
    }
    if (2 * std::ssize(best) >= 3 * count) keep_nearest();
  }
  keep_nearest();
  for (const Ranked& point : best) found.push_back(point.second);
}

}  // namespace hcov
