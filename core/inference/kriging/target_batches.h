#pragma once

#include <functional>

#include "core/inference/kriging/cross_covariance.h"
#include "core/inference/kriging/problem.h"

namespace hcov {

/// The CrossCovariance of a problem, made for a batch of targets at a time, so that only the
/// results grow with their number. It refers to the problem.
class TargetBatches {
 public:
  explicit TargetBatches(const KrigingProblem& problem) : problem_(problem) {}

  RowMatrix Rows(const Indices& targets) const;
  CrossCovariance::Product Apply(ConstMatrixRef weights, const Vector& allowed_errors,
                                 const Context& context) const;
  Vector QuadraticForms(const Factorization& factor, double allowed_error,
                        const Context& context) const;

  static double WorkspaceBytes(Index targets, Index sites, Index columns, std::size_t memory_limit);

 private:
  CrossCovariance For(const Points& targets) const;
  void ForEach(const std::function<void(Index first, const CrossCovariance&, const Context&)>& work,
               const Context& context) const;

  const KrigingProblem& problem_;
};

}  // namespace hcov
