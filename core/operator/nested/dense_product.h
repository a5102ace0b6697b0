#pragma once

#include "core/base/small_products.h"
#include "core/operator/nested/nested_matrix.h"
#include "core/operator/nested/panels.h"

namespace hcov {

/// Q x: up the tree, across the panels, and down again, for a block of columns at a time.
Matrix ApplyNested(const NestedMatrix& matrix, const Panels& panels, ConstMatrixRef x,
                   const Context& context);

/// What ApplyNested takes besides x and its result.
double NestedWorkspaceBytes(const NestedMatrix& matrix, const Panels& panels, Index columns,
                            std::size_t memory_limit);

/// Sets a node's inputs to what its skeleton's values interpolate to, or adds that. Rows hold
/// `width` values, a multiple of kRowUnit.
void SpreadToInputs(const NestedBases::Transfer& transfer, const double* skeleton, double* inputs,
                    Index width, Into into);

/// Some rows of the product with a few columns. It skips the blocks that add nothing to them.
Matrix ApplyNestedRows(const NestedMatrix& matrix, const Panels& panels, IndexSpan rows,
                       ConstMatrixRef x, const Context& context);

/// What ApplyNested does for this many columns, without a memory limit.
Work NestedProductWork(const NestedMatrix& matrix, const Panels& panels, Index columns);

}  // namespace hcov
