#pragma once

#include <optional>

#include "core/operator/hierarchical/block_geometry.h"
#include "core/operator/hierarchical/low_rank.h"
#include "hcov/detail/context.h"

namespace hcov {

/// Low-rank forms of the blocks of a kernel, less its nugget, between the distinct points of a
/// tree: adaptive cross approximation, then recompression. The residual is probed in every tile of
/// BlockGeometry::Cover, so entries that stand alone are found. Keeps a reference to the tree.
class BlockCompressor {
 public:
  /// Errors count as in diag(factors) K diag(factors), with a factor for each of the tree's
  /// original points.
  BlockCompressor(const ClusterTree& tree, const KernelEvaluator& kernel, const Vector& factors,
                  Kinks kinks = {});

  const BlockGeometry& geometry() const { return geometry_; }
  const KernelEvaluator& kernel() const { return kernel_; }

  /// The block of K to an absolute `tolerance` in the Frobenius norm, or to rounding if that is
  /// coarser. Nothing if it takes more than `most_crosses`.
  std::optional<LowRank> Compress(NodePair block, double tolerance, Index most_crosses,
                                  const Context& context) const;

 private:
  BlockGeometry geometry_;
  KernelEvaluator kernel_;
  Vector weights_;  // For each distinct point, the 2-norm of the factors of its copies.
};

}  // namespace hcov
