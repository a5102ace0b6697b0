#pragma once

#include <optional>

#include "core/kernel/evaluator.h"
#include "hcov/detail/context.h"

namespace hcov {

/// The exact entries of C = K(targets, sites) diag(site_scale).
struct CrossEntries {
  /// Targets and sites in an evaluator's frame, so that a target on a site is at distance zero.
  struct Framed {
    Framed(KernelEvaluator kernel, const Points& target_points, const Points& site_points);

    /// Without their marks.
    ConstMatrixRef target_places() const { return targets.leftCols(evaluator.dimension()); }
    ConstMatrixRef site_places() const { return sites.leftCols(evaluator.dimension()); }

    KernelEvaluator evaluator;
    Matrix targets;
    Matrix sites;
  };

  /// An empty `scale` stands for ones.
  CrossEntries(const Points& target_points, const Points& site_points, Vector scale,
               const Kernel& kernel);

  RowMatrix Rows(IndexSpan rows) const;
  /// The given rows of K(targets, sites) * weights, by direct sums.
  Matrix SumDirectly(IndexSpan chosen, ConstMatrixRef weights, const Context& context) const;

  /// The frame of the sites' operator, in which cells are round. It may round the positions.
  Framed round;
  std::optional<Framed> unrounded;  ///< If it does.
  Vector site_scale;

  const Framed& exact() const { return unrounded ? *unrounded : round; }
};

}  // namespace hcov
