#pragma once

#include <memory>

#include "core/geometry/cluster_tree.h"
#include "core/operator/entries.h"
#include "core/operator/footprint.h"
#include "core/operator/nested/work.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// A tree with leaves of the size at which near and far blocks cost about the same.
ClusterTree NestedTree(const KernelEntries& entries, Method method, double tolerance,
                       const Context& context, Index leaf_size = 0);

/// An H² matrix, or for the method kHss its weakly admissible form, whose rows err by about
/// `row_tolerance` in the 2-norm. `tree` is on the entries' frame points.
std::unique_ptr<Covariance> BuildNested(const std::shared_ptr<const KernelEntries>& entries,
                                        const std::shared_ptr<const ClusterTree>& tree,
                                        const OperatorShape& shape, double row_tolerance,
                                        const Context& context, double effort);

/// Reads the tree, the blocks and the bases, and evaluates the blocks' entries anew.
std::unique_ptr<Covariance> LoadNested(Reader& reader,
                                       const std::shared_ptr<const KernelEntries>& entries,
                                       Method method, const Accuracy& accuracy,
                                       const Context& context);

/// These two take only what BuildNested returns. A build's work leaves out the tree, the choice of
/// proxies and the check.
Work BuildWork(const Covariance& nested);
Work ProductWork(const Covariance& nested, Index columns);

}  // namespace hcov
