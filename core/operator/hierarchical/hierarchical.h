#pragma once

#include <memory>

#include "core/geometry/cluster_tree.h"
#include "core/operator/covariance.h"

namespace hcov {

/// An H matrix, or with `method` kHodlr its weakly admissible form: each far block has low-rank
/// factors of its own. Rows err by about `row_tolerance` in the 2-norm. `tree` is on the entries'
/// frame points, in any dimension. The kernel need not be smooth.
std::unique_ptr<Covariance> BuildHierarchical(const std::shared_ptr<const KernelEntries>& entries,
                                              const std::shared_ptr<const ClusterTree>& tree,
                                              Method method, double row_tolerance,
                                              const Context& context);

}  // namespace hcov
