#pragma once

#include <span>
#include <vector>

#include "core/geometry/admissibility.h"

namespace hcov {

/// A set of points that blocks connect: the points of a leaf, or the skeleton of any node.
using Slot = int;
constexpr Slot PointsOf(int leaf) { return 2 * leaf; }
constexpr Slot SkeletonOf(int node) { return 2 * node + 1; }
constexpr int NodeOf(Slot slot) { return slot / 2; }
constexpr bool IsSkeleton(Slot slot) { return slot % 2 == 1; }

/// The matrix cut into blocks, each between two slots. Near and far blocks differ in nothing else.
class BlockPartition {
 public:
  BlockPartition(const Admissibility& admissibility, const Context& context);
  BlockPartition(const ClusterTree& tree, Reader& reader);
  void Save(Writer& writer) const;

  int slot_count() const { return static_cast<int>(first_partner_.size()) - 1; }
  /// The slots that this one shares a block with, ascending; it may be among them.
  std::span<const Slot> Partners(Slot slot) const {
    return {partners_.data() + first_partner_[slot], partners_.data() + first_partner_[slot + 1]};
  }
  std::size_t bytes() const { return BytesOf(partners_) + BytesOf(first_partner_); }

 private:
  std::vector<Slot> partners_;
  Indices first_partner_;
};

}  // namespace hcov
