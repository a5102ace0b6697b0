#include "core/geometry/cluster_tree.h"

#include <algorithm>
#include <cmath>
#include <limits>

#include "core/base/memory.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// While the tree is built, a point is a record: its coordinates, then its index.
using Node = ClusterTree::Node;

constexpr Index kStaysLeaf = -1;

// Moves the records below `middle` on `axis` to the front, without a branch to mispredict, and
// returns their number. A known record width unrolls the swap; 0 stands for any.
template <Index kWidth>
Index Partition(RowMatrix& records, const Node& node, int axis, double middle) {
  const Index width = kWidth > 0 ? kWidth : records.cols();
  double* first = &records(node.begin, 0);
  Index below = 0;
  for (Index i = 0; i < node.size; ++i) {
    const bool is_below = first[i * width + axis] < middle;
#pragma GCC unroll 4
    for (Index a = 0; a < width; ++a) std::swap(first[i * width + a], first[below * width + a]);
    below += is_below ? 1 : 0;
  }
  return below;
}

Index PartitionByCut(RowMatrix& records, const Node& node, int axes,
                     const ClusterTree::Cutter& cutter) {
  auto own = records.middleRows(node.begin, node.size);
  const ClusterTree::Cut cut = cutter(own);
  const auto is_below = [&](Index i) {
    double along = 0;
    for (int a = 0; a < axes; ++a) along += cut.normal[a] * own(i, a);
    return along < cut.offset;
  };
  Index below = 0;
  for (Index end = node.size; below < end;) {
    if (is_below(below)) {
      ++below;
    } else if (is_below(--end)) {
      std::swap_ranges(&own(below, 0), &own(below, 0) + own.cols(), &own(end, 0));
      ++below;
    }
  }
  // Only rounding leaves a side empty.
  return below > 0 && below < node.size ? below : kStaysLeaf;
}

bool AgreeIn(Index columns, const RowMatrix& records, Index a, Index b) {
  return std::equal(&records(a, 0), &records(a, columns), &records(b, 0));
}

bool AllCoincide(int axes, const RowMatrix& records, const Node& node) {
  for (Index i = 1; i < node.size; ++i) {
    if (!AgreeIn(axes, records, node.begin, node.begin + i)) return false;
  }
  return true;
}

}  // namespace

ClusterTree::ClusterTree(const Matrix& points, Index leaf_size, const Context& context, int axes,
                         const Cutter& cutter)
    : axes_(axes > 0 ? axes : static_cast<int>(points.cols())),
      leaf_size_(leaf_size),
      nodes_{Node{.size = points.rows()}},
      level_begin_{0, 1},
      cells_(axes_, 0),
      halvings_(axes_, 0),
      sides_(points.leftCols(axes_).colwise().maxCoeff() -
             points.leftCols(axes_).colwise().minCoeff()),
      lower_(points.leftCols(axes_).colwise().minCoeff()),
      points_(0, points.cols()) {
  auto records = LargeMatrix<RowMatrix>(points.rows(), points.cols() + 1);
  ParallelPieces(points.rows(), 1 << 15, [&](Index begin, Index count) {
    for (Index i = begin; i < begin + count; ++i) {
      for (Index a = 0; a < points.cols(); ++a) records(i, a) = points(i, a);
      records(i, points.cols()) = static_cast<double>(i);
    }
  });
  // In cells any smaller, rounding would put points outside their own.
  const double resolution =
      64 * std::numeric_limits<double>::epsilon() * points.leftCols(axes_).cwiseAbs().maxCoeff();
  while (SplitLevel(records, resolution, cutter)) context.ThrowIfCancelled();
  MergeCopies(records, context);
}

bool ClusterTree::SplitLevel(RowMatrix& records, double resolution, const Cutter& cutter) {
  const int level = levels() - 1;
  int axis = 0;
  if (sides_.row(level).maxCoeff(&axis) <= resolution && !cutter) return false;

  const auto partition =
      records.cols() == 3 ? Partition<3> : (records.cols() == 4 ? Partition<4> : Partition<0>);
  Indices below(level_size(level), kStaysLeaf);
  ParallelFor(level_size(level), [&](Index i) {
    const int id = level_begin(level) + static_cast<int>(i);
    if (nodes_[id].size <= leaf_size_ || AllCoincide(axes_, records, nodes_[id])) return;
    below[i] = cutter ? PartitionByCut(records, nodes_[id], axes_, cutter)
                      : partition(records, nodes_[id], axis, centre(id, axis));
  });

  for (int id = level_begin(level); id < level_begin(level + 1); ++id) {
    const Index lower_size = below[id - level_begin(level)];
    if (lower_size == kStaysLeaf) continue;
    nodes_[id].first_child = node_count();
    for (const int half : {0, 1}) {
      const Index size = half == 0 ? lower_size : nodes_[id].size - lower_size;
      if (size == 0) continue;
      const Index begin = nodes_[id].begin + half * lower_size;
      nodes_.push_back({.begin = begin, .size = size, .parent = id, .level = level + 1});
      ++nodes_[id].children;
      for (int a = 0; a < dimension(); ++a) {
        cells_.push_back(a == axis && !cutter ? 2 * cell(id, a) + half : cell(id, a));
      }
    }
  }
  if (node_count() == level_begin_.back()) return false;

  level_begin_.push_back(node_count());
  sides_.conservativeResize(level + 2, Eigen::NoChange);
  for (int a = 0; a < dimension(); ++a) {
    sides_(level + 1, a) = side(level, a) / (a == axis ? 2 : 1);
    halvings_.push_back(halvings(level, a) + (a == axis ? 1 : 0));
  }
  return true;
}

void ClusterTree::MergeCopies(const RowMatrix& records, const Context& context) {
  const Index count = records.rows();
  const Index columns = points_.cols();
  // Copies share a leaf, so sorting each leaf brings them together.
  Indices sorted = AllIndices(count);
  ParallelFor(node_count(), [&](Index id) {
    if (!nodes_[id].is_leaf()) return;
    context.ThrowIfCancelled();
    const auto first = sorted.begin() + nodes_[id].begin;
    const Index width = records.cols();
    std::sort(first, first + nodes_[id].size, [&](Index a, Index b) {
      if (records(a, 0) != records(b, 0)) return records(a, 0) < records(b, 0);
      return std::lexicographical_compare(&records(a, 0), &records(a, 0) + width, &records(b, 0),
                                          &records(b, 0) + width);
    });
  });

  first_copy_.reserve(count + 1);
  for (Index i = 0; i < count; ++i) {
    if (i == 0 || !AgreeIn(columns, records, sorted[i - 1], sorted[i])) first_copy_.push_back(i);
  }
  originals_.resize(count);
  positions_.resize(count);
  points_ = LargeMatrix(std::ssize(first_copy_), columns);
  first_copy_.push_back(count);
  ParallelPieces(points_.rows(), 1 << 14, [&](Index begin, Index size) {
    for (Index point = begin; point < begin + size; ++point) {
      for (Index i = first_copy_[point]; i < first_copy_[point + 1]; ++i) {
        originals_[i] = static_cast<Index>(records(sorted[i], columns));
        positions_[originals_[i]] = point;
      }
      for (Index a = 0; a < columns; ++a)
        points_(point, a) = records(sorted[first_copy_[point]], a);
    }
  });
  for (Node& each : nodes_) {
    const Index last = positions_[originals_[each.begin + each.size - 1]];
    each.begin = positions_[originals_[each.begin]];
    each.size = last + 1 - each.begin;
  }
}

double ClusterTree::centre(int id, int axis) const {
  return lower_[axis] + (static_cast<double>(cell(id, axis)) + 0.5) * side(node(id).level, axis);
}

double ClusterTree::Gap(int a, int b) const {
  double squared = 0;
  for (int axis = 0; axis < dimension(); ++axis) {
    const double gap = std::abs(centre(a, axis) - centre(b, axis)) -
                       0.5 * (side(node(a).level, axis) + side(node(b).level, axis));
    if (gap > 0) squared += gap * gap;
  }
  return std::sqrt(squared);
}

std::pair<RowMatrix, RowMatrix> ClusterTree::Boxes() const {
  RowMatrix lower(node_count(), dimension());
  RowMatrix upper(node_count(), dimension());
  for (int id = node_count() - 1; id >= 0; --id) {
    const Node& own = node(id);
    if (own.is_leaf()) {
      lower.row(id) = points_.block(own.begin, 0, own.size, axes_).colwise().minCoeff();
      upper.row(id) = points_.block(own.begin, 0, own.size, axes_).colwise().maxCoeff();
    } else {
      lower.row(id) = lower.middleRows(own.first_child, own.children).colwise().minCoeff();
      upper.row(id) = upper.middleRows(own.first_child, own.children).colwise().maxCoeff();
    }
  }
  return {std::move(lower), std::move(upper)};
}

std::size_t ClusterTree::bytes() const {
  return BytesOf(nodes_) + BytesOf(cells_) + BytesOf(points_) + BytesOf(originals_) +
         BytesOf(first_copy_) + BytesOf(positions_);
}

}  // namespace hcov
