#pragma once

#include <functional>

#include "core/kernel/evaluator.h"
#include "core/operator/nested/block_partition.h"

// Where the kernel varies with place, no one set of proxies serves all nodes. Each is then
// skeletonized against a sample of its own far field.

namespace hcov {

/// Weighted points in the kernel's frame.
struct Weighted {
  ConstMatrixRef points;
  ConstVectorRef weights;
};

/// Rows that act on a node's inputs as its whole far field does: a few random sums of a sample.
/// `inputs_of` serves for the nodes of its level and for leaves. The tree must have a Separation.
RowMatrix SampleFarField(const Admissibility& admissibility, const BlockPartition& blocks,
                         const KernelEvaluator& kernel, int node,
                         const std::function<Weighted(int)>& inputs_of);

}  // namespace hcov
