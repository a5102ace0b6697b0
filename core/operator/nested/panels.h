#pragma once

#include <cstdint>
#include <vector>

#include "core/base/memory.h"
#include "core/base/small_products.h"
#include "core/operator/nested/nested_matrix.h"
#include "core/operator/nested/shared_blocks.h"
#include "hcov/detail/context.h"

namespace hcov {

/// The blocks of a nested-basis matrix. Each that is not shared is held once, and those of one slot
/// lie side by side in a panel, so that a product reads memory in order. A panel is stored in
/// single precision where the tolerance allows, and evaluated afresh when the storage limit is
/// spent.
class Panels {
 public:
  struct Options {
    /// The Frobenius norm of the error that single precision may add to the matrix. Factoring
    /// the shared blocks may add as much.
    double rounding_tolerance = 0;
    std::size_t storage_limit = 0;
  };

  /// Keeps a reference to `matrix`.
  Panels(const NestedMatrix& matrix, const Options& options, const Context& context);

  /// Rows that y needs: the extended vector's, and more, where a task leaves what belongs to
  /// others.
  Index output_size() const { return output_size_; }

  /// y += B x on extended vectors with `width` values in a row: 1, or a multiple of kRowUnit.
  /// Rows of y that are not wanted may be left incomplete.
  void Apply(const double* x, double* y, Index width, const WantedRows& wanted,
             const Context& context) const;

  const SharedBlocks& shared() const { return shared_; }
  /// Of a product with one vector.
  Work ProductWork() const;
  Index stored_entries() const { return singles_.size() + doubles_.size(); }
  std::size_t bytes() const;
  /// The entries that are rounded to single precision, or to a lower rank.
  Index rounded_entries() const { return singles_.size() + shared_.factored_entries(); }

 private:
  enum class Storage : std::uint8_t { kNone, kSingle, kDouble };

  /// Columns of a panel.
  struct Segment {
    Index source;
    Index destination;  ///< Of the transposed product; negative for a block on the diagonal.
    Index size;
  };

  struct Panel {
    Range rows;
    Index offset = 0;  ///< In the store of its precision.
    std::int32_t first_segment = 0;
    std::int32_t segment_count = 0;
    std::int32_t width = 0;  ///< Padded.
    float column_multiplicity = 0;
    float row_multiplicity = 0;
    Storage storage = Storage::kNone;
  };

  /// Panels that one thread applies. It alone writes to its own slots.
  struct Task {
    std::vector<Panel> panels;
    std::vector<Segment> segments;
    std::vector<Segment> handed_over;  ///< From its extra rows of y to other tasks' slots.
    Index extra_rows = 0;
  };

  struct Scratch;

  std::vector<Slot> HeldBlocks(const BlockPartition& blocks, Slot slot) const;
  void Plan(const ClusterTree& tree, const BlockPartition& blocks);
  void PlanTask(int task_id, std::span<const Slot> slots, const BlockPartition& blocks,
                const std::vector<int>& owners);
  void ChooseStorage(const ClusterTree& tree, const Options& options);
  void Store(const Task& task, const Context& context);
  std::span<const Segment> SegmentsOf(const Task& task, const Panel& panel) const;
  bool IsWanted(const Task& task, const Panel& panel, const WantedRows& wanted) const;
  void GatherLocations(const Task& task, const Panel& panel, Scratch& scratch) const;
  const double* RowsOf(const Panel& panel, Index first, Index count, Scratch& scratch) const;
  Upcoming StoredFrom(const Panel& panel, Index row) const;
  void ApplyToVector(const Task& task, const Panel& panel, const double* x, double* y,
                     Scratch& scratch) const;
  void ApplyToBlock(const Task& task, const Panel& panel, const double* x, double* y, Index width,
                    Scratch& scratch) const;

  const NestedBases& bases_;
  const KernelEvaluator& kernel_;
  SharedBlocks shared_;
  std::vector<Task> tasks_;
  Index output_size_ = 0;
  Buffer<float> singles_;
  Buffer<double> doubles_;
};

}  // namespace hcov
