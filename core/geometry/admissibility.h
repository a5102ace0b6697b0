#pragma once

#include <cstdint>
#include <limits>
#include <memory>
#include <vector>

#include "core/geometry/cluster_tree.h"

namespace hcov {

/// How the nodes of a tree without cells lie to one another.
class Separation {
 public:
  virtual ~Separation() = default;

  /// As in Admissibility.
  virtual bool IsFar(int node, int other) const = 0;
  /// How much of the detail in a node's far field comes from one far node, in any one unit.
  virtual double ShareOfView(int node, int far) const = 0;
  /// A factor on the size of samples of far fields.
  virtual double effort() const = 0;
};

/// Which pairs of cells are far enough apart for their block to have low rank.
class Admissibility {
 public:
  struct Options {
    /// Weak: any two different cells. Strong: cells with at least one other between them.
    bool weak = false;
    /// Cells no larger than this are admissible with anything, themselves included.
    double resolved_side = 0;
    /// Blocks between cells at least this far apart are zero.
    double support_radius = std::numeric_limits<double>::infinity();
    /// In place of all that, for a tree without cells. It then has no lists of cells either.
    std::shared_ptr<const Separation> separation = nullptr;
  };

  /// Keeps a reference to the tree.
  Admissibility(const ClusterTree& tree, const Options& options) : tree_(tree), options_(options) {}

  const ClusterTree& tree() const { return tree_; }
  const Separation* separation() const { return options_.separation.get(); }
  bool weak() const { return options_.weak; }
  bool IsResolved(int level) const { return tree_.longest_side(level) <= options_.resolved_side; }

  /// Whether the cells touch or overlap. `other` is on the level of `node` or above it.
  bool Touch(int node, int other) const;
  /// Whether `other`, on the level of `node` or above it, lies in the far field of `node`.
  bool IsFar(int node, int other) const;
  bool IsZero(int a, int b) const;

  /// Cells that tile the far field of a node: nodes of its level, and leaves above it. Those whose
  /// block with it is zero are left out. With `only_touching`, so are those that proxies cover.
  std::vector<int> FarCells(int node, bool only_touching) const;
  /// Likewise for the rest of the domain, less the node itself.
  std::vector<int> NearCells(int node) const;

 private:
  template <typename Wanted>
  std::vector<int> Cells(int node, bool only_touching, const Wanted& wanted) const;

  const ClusterTree& tree_;
  Options options_;
};

}  // namespace hcov
