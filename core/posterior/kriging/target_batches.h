#pragma once

#include <functional>

#include "core/posterior/kriging/cross_covariance.h"
#include "core/posterior/kriging/problem.h"

namespace hcov {

/// The CrossCovariance of a problem, made for a batch of targets at a time, so that only the
/// results grow with their number. It refers to the problem.
class TargetBatches {
 public:
  /// For some `targets` of the problem's, or others. The errors of products are weighed by their
  /// `scale`, which is empty for ones. It refers to these too.
  TargetBatches(const KrigingProblem& problem, const Points& targets, const Vector& scale)
      : problem_(problem), targets_(targets), scale_(scale) {}

  RowMatrix Rows(const Indices& targets) const;
  CrossCovariance::Product Apply(ConstMatrixRef weights, const Vector& allowed_errors,
                                 const Context& context) const;
  Vector QuadraticForms(const Factorization& factor, double allowed_error,
                        const Context& context) const;

  static double WorkspaceBytes(Index targets, Index sites, Index columns, std::size_t memory_limit);

 private:
  CrossCovariance For(const Points& targets, Vector scale) const;
  void ForEach(const std::function<void(Index first, const CrossCovariance&, const Context&)>& work,
               const Context& context) const;

  const KrigingProblem& problem_;
  const Points& targets_;
  const Vector& scale_;
};

}  // namespace hcov
