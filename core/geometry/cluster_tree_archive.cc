#include <algorithm>
#include <functional>

#include "core/base/archive.h"
#include "core/base/parallel.h"
#include "core/geometry/cluster_tree.h"

namespace hcov {

void ClusterTree::Save(Writer& writer) const {
  writer.Write(leaf_size_);
  writer.WriteValues(nodes_);
  writer.WriteValues(level_begin_);
  writer.WriteValues(cells_);
  writer.WriteValues(halvings_);
  writer.WriteMatrix(sides_);
  writer.WriteMatrix(lower_);
  writer.WriteValues(originals_);
  writer.WriteValues(first_copy_);
}

ClusterTree::ClusterTree(const Matrix& points, Reader& reader, int axes)
    : axes_(axes > 0 ? axes : static_cast<int>(points.cols())),
      leaf_size_(reader.Read<Index>()),
      nodes_(reader.ReadValues<std::vector<Node>>()),
      level_begin_(reader.ReadValues<std::vector<int>>()),
      cells_(reader.ReadValues<std::vector<std::int64_t>>()),
      halvings_(reader.ReadValues<std::vector<int>>()),
      sides_(reader.ReadMatrix<RowMatrix>()),
      lower_(reader.ReadMatrix<Vector>()),
      originals_(reader.ReadValues<Indices>()),
      first_copy_(reader.ReadValues<Indices>()) {
  PlacePoints(points);
  CheckNodes();
}

void ClusterTree::PlacePoints(const Matrix& points) {
  const Index count = points.rows();
  RequireIntact(
      std::ssize(originals_) == count && AreBelow(originals_, count) && first_copy_.size() >= 2 &&
          first_copy_[0] == 0 && first_copy_.back() == count &&
          std::ranges::adjacent_find(first_copy_, std::greater_equal()) == first_copy_.end(),
      "order of points");
  points_ = LargeMatrix(std::ssize(first_copy_) - 1, points.cols());
  positions_.assign(count, -1);
  for (Index point = 0; point < points_.rows(); ++point) {
    for (const Index original : Originals(point, 1)) positions_[original] = point;
  }
  RequireIntact(AreBelow(positions_, count), "order of points");
  ParallelFor(points.cols(), [&](Index a) {
    for (Index point = 0; point < points_.rows(); ++point) {
      points_(point, a) = points(originals_[first_copy_[point]], a);
    }
  });
}

// Level by level, the children of the nodes are the next nodes, and share out their points.
void ClusterTree::CheckNodes() const {
  const Index axes = dimension();
  RequireIntact(leaf_size_ > 0 && levels() >= 1 && level_begin_[0] == 0 && !nodes_.empty() &&
                    level_begin_.back() == node_count() && nodes_[0].begin == 0 &&
                    nodes_[0].size == points_.rows() && std::ssize(cells_) == node_count() * axes &&
                    std::ssize(halvings_) == levels() * axes && sides_.rows() == levels() &&
                    sides_.cols() == axes && lower_.size() == axes,
                "tree");
  int next = 1;
  for (int level = 0; level < levels(); ++level) {
    RequireIntact(level_begin(level + 1) == next, "tree");
    for (int id = level_begin(level); id < level_begin(level + 1); ++id) {
      const Node& parent = node(id);
      RequireIntact(parent.level == level, "tree");
      if (parent.is_leaf()) continue;
      RequireIntact(parent.first_child == next && parent.children <= 2 &&
                        IsWithin(next, parent.children, node_count()),
                    "tree");
      Index begin = parent.begin;
      for (; next < parent.first_child + parent.children; ++next) {
        const Node& child = node(next);
        RequireIntact(child.parent == id && child.begin == begin && child.size > 0 &&
                          IsWithin(begin, child.size, points_.rows()),
                      "tree");
        begin += child.size;
      }
      RequireIntact(begin == parent.begin + parent.size, "tree");
    }
  }
  RequireIntact(next == node_count(), "tree");
}

}  // namespace hcov
