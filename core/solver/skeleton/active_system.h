#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "core/geometry/cluster_tree.h"
#include "core/solver/system.h"

namespace hcov {

using Int32s = std::vector<std::int32_t>;

/// What elimination has left of K + diag(noise / s²), on which it works in place of A. Unknowns
/// are grouped by cell. An entry is the kernel's value plus a stored update, and updates exist only
/// between cells that are close.
class ActiveSystem {
 public:
  struct Link {
    int other;
    /// Rows belong to the group with the lower number; they are padded with zeros to a multiple of
    /// kRowUnit.
    std::shared_ptr<RowMatrix> update;
  };

  struct Group {
    Int32s unknowns;  ///< Places in the tree's order, copies included.
    Matrix locations;
    Vector weights;  ///< The factors by which errors in these rows reach A.
    Vector noise;    ///< noise / s², which only these unknowns' diagonal has.
    std::vector<Link> links;

    Index size() const { return std::ssize(unknowns); }
  };

  /// A group per leaf, without the unknowns whose factor s is zero. Keeps a reference to the tree.
  ActiveSystem(const KernelSystem& system, const ClusterTree& tree);

  const KernelEvaluator& kernel() const { return kernel_; }
  Group& group(int node) { return groups_[node]; }
  const Group& group(int node) const { return groups_[node]; }

  /// The update between two groups, with a <= b; zero if it is new. Changes their links.
  RowMatrix& Update(int a, int b);
  /// Writes the block between two groups, kernel and update together.
  void FillBlock(int rows, int columns, double* out, Index stride) const;
  /// Drops all but these members of a group, from its updates too.
  void Keep(int node, std::span<const std::int32_t> members);
  /// Joins the groups of a level into those of their parents.
  void MergeLevel(int level);

 private:
  void MergeChildren(int parent, const Indices& offsets);

  const ClusterTree& tree_;
  KernelEvaluator kernel_with_nugget_;
  KernelEvaluator kernel_;
  std::vector<Group> groups_;
};

}  // namespace hcov
