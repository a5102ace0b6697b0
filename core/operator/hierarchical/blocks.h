#pragma once

#include <optional>
#include <vector>

#include "core/operator/hierarchical/budget.h"

namespace hcov {

struct HierarchicalOptions {
  /// HODLR rather than H.
  bool weak = false;
  /// About the 2-norm error of a row.
  double row_tolerance = 0;
  Kinks kinks = {};
  std::size_t factor_memory = DefaultFactorMemory();
  /// The operator's own, which sizes the room for dense blocks.
  double tolerance = 1e-6;
};

/// A block of the kernel, less its nugget, between two ranges of a tree's distinct points. It
/// stands for its transpose too, so one on the diagonal counts half.
struct HierarchicalBlock {
  Index first_row = 0;
  Index rows = 0;
  Index first_column = 0;
  Index columns = 0;
  /// With neither factors nor entries, the block is evaluated in each product.
  std::optional<LowRank> factors = std::nullopt;
  RowMatrix entries = {};

  /// The numbers that a product with it reads.
  Index cost() const { return factors ? factors->rank() * (rows + columns) : rows * columns; }
};

/// The blocks that are not zero, ordered by their first row. None has its entries yet.
std::vector<HierarchicalBlock> BuildBlocks(const ClusterTree& tree, const KernelEvaluator& kernel,
                                           const HierarchicalOptions& options,
                                           const Context& context);

/// Evaluates the entries of as many dense blocks as fit in `bytes`.
void StoreDenseBlocks(std::vector<HierarchicalBlock>& blocks, const ClusterTree& tree,
                      const KernelEvaluator& kernel, std::size_t bytes, const Context& context);

/// All but the entries of dense blocks.
void SaveBlocks(const std::vector<HierarchicalBlock>& blocks, Writer& writer);
std::vector<HierarchicalBlock> LoadBlocks(Reader& reader, const ClusterTree& tree,
                                          const Context& context);

}  // namespace hcov
