#pragma once

#include "core/posterior/kriging/cross_covariance.h"
#include "core/posterior/kriging/cross_entries.h"
#include "hcov/detail/method.h"

namespace hcov {

/// How to go about a cross product.
struct CrossPlan {
  /// Of the operator on the sites joined with a tile; kDense stands for direct sums.
  Method method = Method::kAuto;
  /// Most targets in a tile, and most points in a leaf of its cluster tree; 0 chooses.
  Index tile = 0;
  Index leaf_size = 0;
};

/// What CrossCovariance holds.
struct CrossProblem {
  CrossEntries entries;
  Points targets;
  Points sites;
  Kernel kernel;
  Vector target_scale = {};  ///< What each target's error counts for. Empty for ones.
};

/// See CrossCovariance::Apply.
CrossCovariance::Product MultiplyCross(const CrossProblem& problem, ConstMatrixRef weights,
                                       const Vector& allowed_errors, const CrossPlan& plan,
                                       const Context& context);

/// About the peak memory of that, besides its result.
double CrossProductBytes(Index targets, Index sites, Index columns, std::size_t memory_limit);

}  // namespace hcov
