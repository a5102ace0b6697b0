#pragma once

#include <cstdint>
#include <vector>

#include "core/operator/nested/nested_matrix.h"

namespace hcov {

/// The blocks between shared skeletons. One depends only on its level and on the step from cell to
/// cell, so a level has a few dozen at most, and applies each to many nodes while it is in cache.
class SharedBlocks {
 public:
  /// Takes the finest levels, as far as `storage_limit` goes. With room to spare it factors large
  /// blocks, adding an error of about `tolerance` in the matrix's Frobenius norm. Keeps a reference
  /// to `matrix`.
  SharedBlocks(const NestedMatrix& matrix, std::size_t storage_limit, double tolerance,
               const Context& context);

  /// Whether the block between two partners is among these.
  bool Holds(Slot a, Slot b) const { return IsTaken(a) && IsTaken(b); }
  /// A block that it holds, with a row per entry of the source, padded to a multiple of kPanelUnit.
  const RowMatrix& Between(Slot source, Slot target) const;

  /// y += B x on extended vectors with `width` values in a row: 1, or a multiple of kRowUnit.
  /// Rows of y that are not wanted may be left incomplete.
  void Apply(const double* x, double* y, Index width, const WantedRows& wanted,
             const Context& context) const;

  /// Multiplications in a product with one vector.
  double multiplications() const;
  /// The entries of the blocks that are cut to a lower rank.
  Index factored_entries() const;
  std::size_t bytes() const;

 private:
  /// With a row per source and a padded column per target. Where there are factors, which are
  /// padded too, the entries are their product.
  struct Block {
    RowMatrix entries;
    RowMatrix left;
    RowMatrix right;

    Index rank() const { return right.rows(); }
    bool is_factored() const { return rank() > 0; }
  };

  /// Nodes of a level that one thread writes to, and the nodes that they read from, by block.
  struct Task {
    struct Run {
      std::int32_t step;
      std::int32_t begin;
      std::int32_t size;
    };

    int level = 0;
    int first_node = 0;
    int nodes = 0;
    std::vector<Run> runs = {};
    std::vector<std::int32_t> targets = {};  ///< Counted from first_node.
    std::vector<std::int32_t> sources = {};
  };

  bool IsTaken(Slot slot) const { return IsSkeleton(slot) && taken_[NodeOf(slot)]; }
  Task Plan(int level, int first_node, int nodes, const WantedRows& wanted) const;
  RowMatrix Evaluate(int level, int step) const;
  void FactorBlocks(std::size_t room, double tolerance, const Context& context);
  void Factor(int level, int step, double tolerance, const Context& context);
  void ApplyByRows(const Task& task, const double* x, double* y, Index width) const;
  void ApplyByColumns(const Task& task, const double* x, double* y, Index width) const;

  const NestedMatrix& matrix_;
  std::vector<bool> taken_;
  /// By level and step. Empty if unused.
  std::vector<std::vector<Block>> blocks_;
  std::vector<Task> tasks_;
};

}  // namespace hcov
