#pragma once

#include <memory>

#include "core/operator/entries.h"
#include "core/operator/hierarchical/blocks.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// An H matrix, or its weakly admissible form HODLR: each far block has low-rank factors of its
/// own. `tree` is on the entries' frame points, in any dimension. The kernel need not be smooth.
/// Throws kResourceExhausted if the factors outgrow their memory.
std::unique_ptr<Covariance> BuildHierarchical(const std::shared_ptr<const KernelEntries>& entries,
                                              const std::shared_ptr<const ClusterTree>& tree,
                                              const HierarchicalOptions& options,
                                              const Context& context);

/// Reads the tree and the factors, and evaluates the dense blocks anew.
std::unique_ptr<Covariance> LoadHierarchical(Reader& reader,
                                             const std::shared_ptr<const KernelEntries>& entries,
                                             Method method, const Accuracy& accuracy,
                                             const Context& context);

}  // namespace hcov
