#pragma once

#include "core/operator/nested/nested_matrix.h"
#include "core/operator/nested/shared_blocks.h"
#include "hcov/detail/covariance.h"

// Products with many sparse vectors. Their cost follows the cells that the vectors touch.

namespace hcov {

/// left * Q * rightᵀ. Both sides go up the tree and meet in the blocks; nothing comes down.
Matrix ProjectNested(const NestedMatrix& matrix, const SharedBlocks& shared,
                     const SparseMatrix& left, const SparseMatrix& right, const Context& context);

/// Q * rightᵀ * mix, a leaf at a time. `mix` is applied where a vector enters the downward pass,
/// so each node pays only for the vectors that pass near it. Covariance::VisitProduct explains
/// `needed`.
void VisitNested(const NestedMatrix& matrix, const SharedBlocks& shared, const SparseMatrix& right,
                 ConstMatrixRef mix, Index needed, const Covariance::TileVisitor& visit,
                 const Context& context);

}  // namespace hcov
