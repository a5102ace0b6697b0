#pragma once

#include <optional>

#include "core/base/context.h"
#include "core/geometry/cluster_tree.h"
#include "core/kernel/evaluator.h"

namespace hcov {

/// A few weighted points that stand for everything far from any one cell of a level: a function of
/// the cell's points that is small on them is small, in the 2-norm, on the true far points.
struct Proxies {
  Matrix offsets;  ///< From the cell's centre; a row per proxy.
  Vector weights;
};

struct ProxyOptions {
  /// The far field begins this many cells beyond the cell itself; with -1 it is all of space.
  int rings = 1;
  /// The 2-norm error allowed in one point's interactions with its far field.
  double row_tolerance = 0;
  /// A guess at the number of proxies, such as that of the level below.
  Index expected = 0;
  /// Give up rather than spend more floating-point operations than this.
  double flop_limit = 0;
};

/// For kernels that are smooth away from the origin, in at most 3 dimensions.
std::optional<Proxies> SelectProxies(const ClusterTree& tree, int level,
                                     const KernelEvaluator& kernel, const ProxyOptions& options,
                                     const Context& context);

}  // namespace hcov
