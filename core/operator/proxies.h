#pragma once

#include <optional>

#include "core/base/random.h"
#include "core/geometry/admissibility.h"
#include "core/kernel/evaluator.h"
#include "hcov/detail/context.h"

namespace hcov {

/// A few weighted points that stand for everything far from any one cell of a level: a function of
/// the cell's points that is small on them is small, in the 2-norm, on the true far points.
struct Proxies {
  Matrix offsets;  ///< From the cell's centre; a row per proxy.
  Vector weights;
};

/// Random offsets within a level's cell, denser toward the faces, where interpolation errs most.
Matrix SampleCell(const ClusterTree& tree, int level, Index count, Random& random);

/// Chooses the proxies of one level after another, for the cells that do not touch a given one, or
/// on a resolved level for all of space. Keeps references to its arguments.
class ProxySelector {
 public:
  ProxySelector(const Admissibility& admissibility, const KernelEvaluator& kernel)
      : admissibility_(admissibility), kernel_(kernel) {}

  /// About the floating-point operations of skeletonizing `inputs` points against `far` true ones.
  static double TrueCost(Index inputs, Index far);

  /// `row_tolerance` is the 2-norm error allowed in one point's interactions with its far field.
  /// Returns nothing where the true far points must serve: if they cost less (`true_cost`, for the
  /// whole level), if the kernel is not stationary or has a kink away from the origin, and beyond 3
  /// dimensions.
  std::optional<Proxies> Select(int level, double row_tolerance, double true_cost,
                                const Context& context);

 private:
  const Admissibility& admissibility_;
  const KernelEvaluator& kernel_;
  Index last_count_ = 0;
};

}  // namespace hcov
