#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

class Reader;
class Writer;

/// An adaptive binary tree of cells. Each level halves the longest side, so all cells of a level
/// have one shape. Coincident points count as one. Nodes are numbered level by level, siblings
/// side by side, and points are reordered so that each node holds a range of them.
class ClusterTree {
 public:
  struct Node {
    Index begin = 0;  ///< First of its distinct points.
    Index size = 0;
    std::int32_t parent = -1;
    std::int32_t first_child = 0;
    std::int32_t children = 0;  ///< 0, 1 or 2.
    std::int32_t level = 0;

    bool is_leaf() const { return children == 0; }
  };

  /// Parts the points x of a node by whether normal · x < offset.
  struct Cut {
    Eigen::Vector3d normal;
    double offset = 0;
  };
  /// It is given a row for each of them.
  using Cutter = std::function<Cut(ConstRowMatrixRef points)>;

  /// With a `cutter`, which takes up to 3 axes, nodes have no cells: only their points count.
  /// `points` has a row per point. The columns after the first `axes` are marks, which only tell
  /// points at one place apart; 0 means that there are none.
  ClusterTree(const Matrix& points, Index leaf_size, const Context& context = {}, int axes = 0,
              const Cutter& cutter = nullptr);
  /// Reads what Save wrote of a tree on these points.
  ClusterTree(const Matrix& points, Reader& reader, int axes = 0);
  void Save(Writer& writer) const;

  int dimension() const { return axes_; }
  Index leaf_size() const { return leaf_size_; }
  int levels() const { return static_cast<int>(level_begin_.size()) - 1; }
  int node_count() const { return static_cast<int>(nodes_.size()); }
  const Node& node(int id) const { return nodes_[id]; }
  /// A level holds the nodes from level_begin(level) to before level_begin(level + 1).
  int level_begin(int level) const { return level_begin_[level]; }
  int level_size(int level) const { return level_begin_[level + 1] - level_begin_[level]; }

  /// The side of a level's cells along an axis, and the longest of them.
  double side(int level, int axis) const { return sides_(level, axis); }
  double longest_side(int level) const { return sides_.row(level).maxCoeff(); }
  /// How often an axis has been halved on the way to a level.
  int halvings(int level, int axis) const { return halvings_[level * dimension() + axis]; }
  /// A node's cell, counted along an axis among those of its level.
  std::int64_t cell(int id, int axis) const { return cells_[Index{id} * dimension() + axis]; }
  double centre(int id, int axis) const;
  /// The distance between two nodes' cells.
  double Gap(int a, int b) const;

  /// The lower and upper corners of the box around each node's points, a row per node.
  std::pair<RowMatrix, RowMatrix> Boxes() const;

  /// The distinct points, in tree order, with their marks.
  const Matrix& points() const { return points_; }
  /// The caller's indices of the distinct points [begin, begin + count), copies included.
  IndexSpan Originals(Index begin, Index count) const {
    return IndexSpan(originals_)
        .subspan(first_copy_[begin], first_copy_[begin + count] - first_copy_[begin]);
  }
  /// The caller's indices of all points, in tree order.
  IndexSpan order() const { return originals_; }
  /// The number of the caller's points in a node.
  Index Population(int id) const { return std::ssize(Originals(node(id).begin, node(id).size)); }
  /// For each of the caller's points, the distinct point that it is.
  const Indices& positions() const { return positions_; }
  bool has_copies() const { return points_.rows() < std::ssize(positions_); }

  std::size_t bytes() const;

 private:
  bool SplitLevel(RowMatrix& records, double resolution, const Cutter& cutter);
  void MergeCopies(const RowMatrix& records, const Context& context);
  void CheckNodes() const;
  void PlacePoints(const Matrix& points);

  int axes_;
  Index leaf_size_;
  std::vector<Node> nodes_;
  std::vector<int> level_begin_;
  std::vector<std::int64_t> cells_;
  std::vector<int> halvings_;
  RowMatrix sides_;
  Vector lower_;
  Matrix points_;
  Indices originals_;
  Indices first_copy_;
  Indices positions_;
};

}  // namespace hcov
