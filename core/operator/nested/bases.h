#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <span>
#include <vector>

#include "core/base/memory.h"
#include "core/kernel/evaluator.h"
#include "core/operator/nested/block_partition.h"
#include "core/operator/nested/work.h"
#include "hcov/detail/context.h"

namespace hcov {

/// Consecutive entries of the extended vector.
struct Range {
  Index begin = 0;
  Index size = 0;
};

/// The entries of the extended vector at which a result is wanted: whole slots, or all.
class WantedRows {
 public:
  WantedRows() = default;
  /// None, to begin with.
  explicit WantedRows(Index extended_size) : flags_(extended_size, 0) {}

  bool is_all() const { return flags_.empty(); }
  void Add(Range range) { std::fill_n(flags_.begin() + range.begin, range.size, 1); }
  bool AnyOf(Range range) const {
    return is_all() || std::memchr(flags_.data() + range.begin, 1, range.size) != nullptr;
  }

 private:
  std::vector<std::uint8_t> flags_;
};

/// Nested interpolative bases. A node's inputs are its points if it is a leaf, and else its
/// children's skeletons. Its skeleton is a few points that act on its far field as all inputs do:
/// some of the inputs, or the offsets from its centre that its level shares. Products work on one
/// extended vector: the distinct points, then every skeleton.
class NestedBases {
 public:
  /// How a node's inputs follow from its skeleton.
  struct Transfer {
    Range inputs;
    Range skeleton;
    bool shared = false;
    /// Positions among the inputs: those kept in the skeleton, then the rest. Null if shared.
    const std::int32_t* order = nullptr;
    /// rest() × rank(), row-major. Finite values follow it, so a row may be read past its end.
    const double* coefficients = nullptr;

    Index rank() const { return skeleton.size; }
    Index kept() const { return shared ? 0 : rank(); }
    Index rest() const { return inputs.size - kept(); }
    const std::int32_t* rest_order() const { return shared ? nullptr : order + rank(); }
  };

  /// `row_tolerance` is the 2-norm error allowed in a row of the matrix, on average.
  NestedBases(const Admissibility& admissibility, const BlockPartition& blocks,
              const KernelEvaluator& kernel, double row_tolerance, const Context& context);
  NestedBases(const ClusterTree& tree, Reader& reader, const Context& context);
  NestedBases(const NestedBases&) = delete;
  NestedBases& operator=(const NestedBases&) = delete;

  Index extended_size() const { return points_.rows(); }
  const Transfer& transfer(int node) const { return transfers_[node]; }
  Range RangeOf(Slot slot) const {
    return IsSkeleton(slot) ? transfer(NodeOf(slot)).skeleton : transfer(NodeOf(slot)).inputs;
  }
  /// Where the entries of the extended vector are.
  PointView Locations(Range range) const {
    return PointView(points_).Slice(range.begin, range.size);
  }
  /// A row per entry of the level's shared skeleton; none if it has none.
  const Matrix& SharedOffsets(int level) const { return levels_[level].shared_offsets; }
  /// About how many of the caller's points one entry of a slot stands for.
  double Multiplicity(Slot slot) const { return multiplicities_[slot]; }

  /// Of finding the coefficients; nothing if they were loaded.
  const Work& build_work() const { return build_work_; }
  /// Of taking one vector up the tree and down again.
  Work ProductWork() const;
  std::size_t bytes() const;
  void Save(Writer& writer) const;

 private:
  class Builder;

  struct Level {
    Buffer<std::int32_t> orders;
    Buffer<double> coefficients;
    Matrix shared_offsets;
  };

  /// Where each node of a level has its orders and coefficients, and how many there are in all.
  struct Layout {
    Indices order_at;
    Indices coefficients_at;
    Index orders = 0;
    Index coefficients = 0;
    int common = -1;  ///< The first of the nodes that have one block of coefficients in common.
  };

  /// Needs the skeletons of the node's children.
  Range InputsOf(const ClusterTree& tree, int id) const;
  /// Whether the inputs are two shared skeletons, and so the same offsets in every such node.
  bool HasSharedInputs(const ClusterTree& tree, int id) const;
  /// Needs the ranges and the flag of each transfer of the level.
  Layout LayOut(const ClusterTree& tree, int level) const;
  void Attach(const ClusterTree& tree, int level, const Layout& layout);
  void LocateSkeletons(const ClusterTree& tree, Index extended);
  /// Writes one coordinate of a node's skeleton, given that of its inputs.
  void LocateSkeleton(const ClusterTree& tree, int id, int axis, const double* inputs,
                      double* skeleton) const;

  std::vector<Transfer> transfers_;
  std::vector<Level> levels_;
  std::vector<float> multiplicities_;
  Matrix points_;
  Work build_work_;
};

}  // namespace hcov
