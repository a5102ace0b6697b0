#pragma once

#include <vector>

#include "core/geometry/admissibility.h"
#include "core/kernel/evaluator.h"
#include "core/operator/interpolation.h"
#include "core/operator/proxies.h"

namespace hcov {

/// Admissibility that makes use of what a kernel is known to be: analytic, or of compact support.
Admissibility AdmissibilityFor(const ClusterTree& tree, const KernelEvaluator& kernel, bool weak);

/// Collects the weighted block between some points (its columns) and all that their skeleton must
/// serve. Tall parts shrink to a triangular factor as they come. Keeps references to its arguments.
class FarField {
 public:
  /// `tolerance` bounds the Frobenius norm of the weighted error.
  FarField(const KernelEvaluator& kernel, const Matrix& points, Vector weights, double tolerance,
           const Context& context);

  /// The proxies around a node, their weights times `scale`.
  void AddProxies(const Proxies& proxies, double scale, const ClusterTree& tree, int node);
  void AddPoints(const Matrix& points, ConstVectorRef weights);
  /// Room for `count` rows of other entries, which the caller fills in, weighted, at once.
  Eigen::Map<RowMatrix> AddRows(Index count) { return Append(given_, count); }

  Interpolation Interpolate();

 private:
  struct Stack {
    std::vector<double> values;
    Index rows = 0;
  };

  Eigen::Map<RowMatrix> View(Stack& stack) const;
  Eigen::Map<RowMatrix> Append(Stack& stack, Index count) const;
  void Shrink(Stack& stack) const;

  const KernelEvaluator& kernel_;
  const Matrix& points_;
  Vector weights_;
  double tolerance_;
  const Context& context_;
  // Apart, since given rows are often small enough for the cheaper way of shrinking.
  Stack evaluated_;
  Stack given_;
};

}  // namespace hcov
