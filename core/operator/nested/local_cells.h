#pragma once

#include "core/geometry/admissibility.h"
#include "core/operator/entries.h"

// Where lengths and angles vary, no one frame makes cells round. So each node is cut, and judged
// near or far, in the frame of its own typical ellipsoid. Its cells then follow the structure.

namespace hcov {

/// The points must have ellipsoids, and no other marks.
ClusterTree LocalTree(const KernelEntries& entries, Index leaf_size, const Context& context);

/// Keeps a reference to such a tree. Samples of far fields grow with `effort`, which is 1 as a
/// rule.
Admissibility LocalAdmissibility(const ClusterTree& tree, double effort, const Context& context);

}  // namespace hcov
