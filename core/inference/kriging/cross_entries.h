#pragma once

#include "core/base/context.h"
#include "core/kernel/evaluator.h"

namespace hcov {

/// The exact entries of C = K(targets, sites) diag(site_scale).
struct CrossEntries {
  /// An empty `scale` stands for ones.
  CrossEntries(const Points& target_points, const Points& site_points, Vector scale,
               const Kernel& kernel);

  RowMatrix Rows(IndexSpan rows) const;

  KernelEvaluator evaluator;
  /// Both in the evaluator's frame, so that a target on a site is at distance zero.
  Matrix targets;
  Matrix sites;
  Vector site_scale;
};

/// K(rows, columns) * weights by direct sums, for points in the evaluator's frame.
Matrix SumDirectly(const KernelEvaluator& evaluator, PointView rows, PointView columns,
                   ConstMatrixRef weights, const Context& context);

}  // namespace hcov
