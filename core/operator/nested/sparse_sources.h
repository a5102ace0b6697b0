#pragma once

#include <cstdint>
#include <vector>

#include "core/operator/nested/nested_matrix.h"
#include "core/operator/nested/shared_blocks.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// What some sparse vectors amount to on one slot. Most vectors miss most slots.
struct SlotValues {
  std::vector<std::int32_t> vectors;  ///< Those that are not zero here, ascending.
  RowMatrix values;                   ///< A row for each, padded to a multiple of kRowUnit.
  /// Of a leaf's points, those that the columns of `values` belong to. A skeleton has all its own.
  std::vector<std::int32_t> touched;
};

/// Rows of a sparse matrix carried up the tree: Uᵀ times each, kept only where it is not zero.
class SparseSources {
 public:
  /// For rows [first_row, first_row + rows) of `vectors`, which keep their numbers.
  SparseSources(const NestedMatrix& matrix, const SparseMatrix& vectors, Index first_row,
                Index rows, const Context& context);

  const SlotValues& operator[](Slot slot) const { return slots_[slot]; }
  /// Whether they add anything at the entries of `slot`.
  bool Reach(Slot slot) const;

  /// What the sources add, through the blocks of `slot`, at its entries: all of them, or only
  /// those listed in `entries`. One object serves one thread, for any number of slots.
  class Field {
   public:
    Field(const SparseSources& sources, const SharedBlocks& shared);
    void Evaluate(Slot slot, std::span<const std::int32_t> entries = {});

    const std::vector<std::int32_t>& vectors() const { return vectors_; }
    /// A row per vector, `stride()` apart, with finite padding.
    const double* values() const { return values_.data(); }
    Index stride() const { return stride_; }

   private:
    Index RowOf(std::int32_t vector) const { return row_of_vector_[vector]; }
    void ListVectors(Slot slot);
    void AddBlock(Slot slot, Slot partner, PointView targets);
    void AddNugget(Slot slot, std::span<const std::int32_t> entries);

    const SparseSources& sources_;
    const SharedBlocks& shared_;
    std::vector<std::int32_t> vectors_;
    std::vector<std::int32_t> row_of_vector_;
    std::vector<std::int32_t> rows_;
    Index stride_ = 0;
    Buffer<double> values_;
    Buffer<double> targets_;
    Buffer<double> locations_;
    Buffer<double> block_;
  };

 private:
  void LoadLeaves(const SparseMatrix& vectors, Index first_row, Index rows);
  void Gather(int node);

  const NestedMatrix& matrix_;
  Index vector_limit_;
  std::vector<SlotValues> slots_;
};

}  // namespace hcov
