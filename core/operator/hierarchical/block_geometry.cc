#include "core/operator/hierarchical/block_geometry.h"

#include <algorithm>
#include <cmath>

#include "core/kernel/frame.h"
#include "core/operator/far_field.h"

namespace hcov {
namespace {

// Boxes whose gap is this share of the larger one's diameter are well separated.
constexpr double kSeparation = 0.4;
// A tile with no more entries than this for each row and column is as cheap to read as to probe.
constexpr Index kEntriesPerSide = 24;

}  // namespace

Kinks KinksOf(const Kernel& kernel, const Points& points) {
  const Frame frame(kernel, points.positions(), /*exact=*/false);
  const Matrix identity = Matrix::Identity(frame.dimension(), frame.dimension());
  const int axes = KernelEvaluator(kernel, points).dimension();
  Kinks kinks;
  for (const Kernel::Product& product : kernel.products()) {
    for (const Term& term : product) {
      if (term.family != Family::kSpherical || term.in_time) continue;
      const Metric metric = frame.MetricOf(term);
      Matrix& kink = kinks.emplace_back(Matrix::Zero(identity.rows(), axes));
      kink.leftCols(identity.cols()) =
          metric.map.size() > 0 ? Matrix(metric.map) : std::sqrt(metric.scale) * identity;
    }
  }
  return kinks;
}

BlockGeometry::BlockGeometry(const ClusterTree& tree, const KernelEvaluator& kernel, Kinks kinks)
    : strong_(AdmissibilityFor(tree, kernel, false)),
      support_radius_(kernel.support_radius()),
      kinks_(std::move(kinks)),
      lower_(tree.dimension(), tree.node_count()),
      upper_(tree.dimension(), tree.node_count()) {
  if (kinks_.empty() && support_radius_ > 0 && std::isfinite(support_radius_)) {
    kinks_.emplace_back(Matrix::Identity(tree.dimension(), tree.dimension()) / support_radius_);
  }
  for (int id = tree.node_count(); id-- > 0;) {
    const ClusterTree::Node& node = tree.node(id);
    if (node.is_leaf()) {
      lower_.col(id) =
          tree.points().block(node.begin, 0, node.size, tree.dimension()).colwise().minCoeff();
      upper_.col(id) =
          tree.points().block(node.begin, 0, node.size, tree.dimension()).colwise().maxCoeff();
    } else {
      const int last = node.first_child + node.children - 1;
      lower_.col(id) = lower_.col(node.first_child).cwiseMin(lower_.col(last));
      upper_.col(id) = upper_.col(node.first_child).cwiseMax(upper_.col(last));
    }
  }
}

double BlockGeometry::Gap(NodePair block) const {
  const auto [a, b] = block;
  return (lower_.col(a) - upper_.col(b)).cwiseMax(lower_.col(b) - upper_.col(a)).cwiseMax(0).norm();
}

double BlockGeometry::SquaredDistance(Index point, int node) const {
  double squared = 0;
  for (Index axis = 0; axis < lower_.rows(); ++axis) {
    const double x = tree().points()(point, axis);
    const double gap = x - std::clamp(x, lower_(axis, node), upper_(axis, node));
    squared += gap * gap;
  }
  return squared;
}

bool BlockGeometry::CrossesKink(NodePair block) const {
  return std::ranges::any_of(kinks_, [&](const Matrix& map) {
    // Bounds on |map * δ|², from those on each component over the box of offsets δ.
    double least = 0;
    double most = 0;
    for (Index i = 0; i < map.rows(); ++i) {
      double low = 0;
      double high = 0;
      for (Index axis = 0; axis < map.cols(); ++axis) {
        const double from = map(i, axis) * (lower_(axis, block.rows) - upper_(axis, block.columns));
        const double to = map(i, axis) * (upper_(axis, block.rows) - lower_(axis, block.columns));
        low += std::min(from, to);
        high += std::max(from, to);
      }
      const double nearest = std::clamp(0.0, low, high);
      least += nearest * nearest;
      most += std::max(low * low, high * high);
    }
    return least < 1 && most > 1;
  });
}

bool BlockGeometry::IsResolved(NodePair block) const {
  return strong_.IsResolved(
      std::min(tree().node(block.rows).level, tree().node(block.columns).level));
}

bool BlockGeometry::IsSmooth(NodePair block) const {
  const auto diameter = [&](int id) { return (upper_.col(id) - lower_.col(id)).norm(); };
  const double larger = std::max(diameter(block.rows), diameter(block.columns));
  return (IsResolved(block) || Gap(block) > kSeparation * larger) && !CrossesKink(block);
}

std::vector<NodePair> BlockGeometry::Split(NodePair block) const {
  const auto parts = [&](int id, int other_id) {
    const ClusterTree::Node& node = tree().node(id);
    const ClusterTree::Node& other = tree().node(other_id);
    const bool splits = !node.is_leaf() && (other.is_leaf() || node.level <= other.level);
    return splits ? std::pair(node.first_child, node.first_child + node.children)
                  : std::pair(id, id + 1);
  };
  std::vector<NodePair> blocks;
  if (tree().node(block.rows).is_leaf() && tree().node(block.columns).is_leaf()) return blocks;
  const auto [first_row, end_row] = parts(block.rows, block.columns);
  const auto [first_column, end_column] = parts(block.columns, block.rows);
  for (int a = first_row; a < end_row; ++a) {
    for (int b = block.rows == block.columns ? a : first_column; b < end_column; ++b) {
      blocks.push_back({a, b});
    }
  }
  return blocks;
}

std::vector<BlockGeometry::Tile> BlockGeometry::Cover(NodePair block) const {
  std::vector<Tile> tiles;
  for (std::vector<NodePair> pending = {block}; !pending.empty();) {
    const NodePair part = pending.back();
    pending.pop_back();
    if (IsZero(part)) continue;
    const ClusterTree::Node& rows = tree().node(part.rows);
    const ClusterTree::Node& columns = tree().node(part.columns);
    const bool small = rows.size * columns.size <= kEntriesPerSide * (rows.size + columns.size);
    const bool smooth = !small && IsSmooth(part);
    if (small || smooth || (rows.is_leaf() && columns.is_leaf())) {
      tiles.push_back({part, smooth});
    } else {
      std::ranges::copy(Split(part), std::back_inserter(pending));
    }
  }
  return tiles;
}

}  // namespace hcov
