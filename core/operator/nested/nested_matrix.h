#pragma once

#include <memory>

#include "core/geometry/cluster_tree.h"
#include "core/operator/entries.h"
#include "core/operator/nested/bases.h"
#include "core/operator/nested/block_partition.h"

namespace hcov {

/// What every product with a nested-basis matrix needs: Q = U B Uᵀ + nugget * I on distinct points,
/// where B holds the kernel's own values between the slots of each block.
struct NestedMatrix {
  NestedMatrix(std::shared_ptr<const ClusterTree> shared_tree, const KernelEvaluator& full_kernel,
               const Admissibility& admissibility, double row_tolerance, const Context& context)
      : tree(std::move(shared_tree)),
        kernel(full_kernel.WithoutNugget()),
        nugget(full_kernel.nugget()),
        blocks(admissibility, context),
        bases(admissibility, blocks, kernel, row_tolerance, context) {}

  /// Reads what Save wrote.
  NestedMatrix(const KernelEntries& entries, Reader& reader, const Context& context)
      : tree(std::make_shared<const ClusterTree>(entries.frame_points(), reader,
                                                 entries.evaluator().dimension())),
        kernel(entries.evaluator().WithoutNugget()),
        nugget(entries.evaluator().nugget()),
        blocks(*tree, reader),
        bases(*tree, reader, context) {}

  void Save(Writer& writer) const {
    tree->Save(writer);
    blocks.Save(writer);
    bases.Save(writer);
  }

  std::size_t bytes() const { return tree->bytes() + blocks.bytes() + bases.bytes(); }

  std::shared_ptr<const ClusterTree> tree;
  KernelEvaluator kernel;
  double nugget;
  BlockPartition blocks;
  NestedBases bases;
};

}  // namespace hcov
