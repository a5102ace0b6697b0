#pragma once

#include <vector>

#include "core/geometry/admissibility.h"
#include "core/kernel/evaluator.h"

namespace hcov {

/// The block between the points of two nodes of a cluster tree.
struct NodePair {
  int rows = 0;
  int columns = 0;
};

/// The kernel has a kink at the offsets δ of its frame where |map * δ| = 1.
using Kinks = std::vector<Matrix>;

/// One at the range of each spherical term.
Kinks KinksOf(const Kernel& kernel, const Points& points);

/// What the bounding boxes of a tree's nodes tell of the kernel's blocks. Keeps a reference to the
/// tree.
class BlockGeometry {
 public:
  /// Part of a block. A smooth one is sure to show its entries in a few rows and columns.
  struct Tile {
    NodePair nodes;
    bool smooth = false;
  };

  /// Without `kinks`, the edge of the kernel's support is taken for the only one.
  BlockGeometry(const ClusterTree& tree, const KernelEvaluator& kernel, Kinks kinks = {});

  const ClusterTree& tree() const { return strong_.tree(); }
  const Admissibility& strong() const { return strong_; }

  bool IsZero(NodePair block) const { return Gap(block) > support_radius_; }
  bool CrossesKink(NodePair block) const;
  /// Whether the kernel is analytic over both nodes, however close they are.
  bool IsResolved(NodePair block) const;

  /// The blocks between the children of the node that is higher in the tree, or of both if they are
  /// level. Of a diagonal block only the upper ones; of two leaves, none.
  std::vector<NodePair> Split(NodePair block) const;
  /// Tiles that cover all of a block that is not zero. They get smaller wherever the nodes come
  /// close and along kinks, and those that are not smooth have few entries for their sides.
  std::vector<Tile> Cover(NodePair block) const;

  /// From a point of the tree to a node's bounding box.
  double SquaredDistance(Index point, int node) const;

 private:
  double Gap(NodePair block) const;
  bool IsSmooth(NodePair block) const;

  Admissibility strong_;
  double support_radius_;
  Kinks kinks_;
  // The corners of the boxes, a column per node.
  Matrix lower_;
  Matrix upper_;
};

}  // namespace hcov
