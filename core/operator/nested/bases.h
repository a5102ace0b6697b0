#pragma once

#include <cstdint>
#include <vector>

#include "core/base/context.h"
#include "core/base/memory.h"
#include "core/kernel/evaluator.h"
#include "core/operator/interpolation.h"
#include "core/operator/nested/block_partition.h"

namespace hcov {

/// Consecutive entries of the extended vector.
struct Range {
  Index begin = 0;
  Index size = 0;
};

/// Nested interpolative bases. A node's inputs are its points if it is a leaf, and else its
/// children's skeletons. Its skeleton is the few inputs that act on its far field as all of them
/// do. Products work on one extended vector: the distinct points, then every skeleton.
class NestedBases {
 public:
  /// How a node's inputs follow from its skeleton.
  struct Transfer {
    Range inputs;
    Range skeleton;
    /// Positions among the inputs: those of the skeleton, then the rest.
    const std::int32_t* order = nullptr;
    /// rest() × rank(), row-major. Finite values follow it, so a row may be read past its end.
    const double* coefficients = nullptr;

    Index rank() const { return skeleton.size; }
    Index rest() const { return inputs.size - skeleton.size; }
    const std::int32_t* rest_order() const { return order + rank(); }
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
  /// About how many of the caller's points one entry of a slot stands for.
  double Multiplicity(Slot slot) const { return multiplicities_[slot]; }

  std::size_t bytes() const;
  void Save(Writer& writer) const;

 private:
  class Builder;

  struct LevelStorage {
    Buffer<std::int32_t> orders;
    Buffer<double> coefficients;
  };

  /// Needs the skeletons of the node's children.
  Range InputsOf(const ClusterTree& tree, int id) const;
  void LocateSkeletons(const ClusterTree& tree, Index extended);

  std::vector<Transfer> transfers_;
  std::vector<LevelStorage> levels_;  // From the leaves up.
  std::vector<float> multiplicities_;
  Matrix points_;
};

}  // namespace hcov
