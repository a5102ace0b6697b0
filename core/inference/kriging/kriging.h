#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/inference/aggregates.h"
#include "core/inference/kriging/known_targets.h"
#include "core/inference/kriging/site_system.h"
#include "core/inference/kriging/target_batches.h"
#include "core/inference/posterior.h"

namespace hcov {

/// Where kriging gets its costly parts, so that a cache can stand in between.
struct KrigingSources {
  SolveSources& solve;
  /// Calls its argument, unless there is a system for the same sites and drift. Null where the
  /// plan's inverse of A is to serve.
  std::function<std::shared_ptr<const SaddleSystem>(
      const std::function<SaddleSystem(const Context&)>&)>
      get_saddle = nullptr;
};

/// Whether the system should be factored whole, on the null space of the drift: it is small, and
/// A alone may be singular.
bool PrefersSaddle(const KrigingProblem& problem, const SolveOptions& options);

/// One request's kriging. Each answer tightens the operator and the factorization as far as it
/// needs, and the next starts from there. It refers to the problem. For one thread.
class Kriging {
 public:
  Kriging(const KrigingProblem& problem, const SolvePlan& plan, double tolerance,
          KrigingSources sources);

  /// Needs a direct plan, and a kernel that has passed CheckVarianceIsDefined.
  PosteriorVariance Variance(const Context& context);

  /// `innovation` is y − s₀ at the sites; `prior_mean` is s₀ at the targets, or empty for zero.
  PosteriorMean Mean(const Vector& innovation, ConstVectorRef prior_mean, double tolerance,
                     const Context& context);

  /// After a mean, by solves for each aggregate. The problem's operator is on the targets and the
  /// sites together, and its H picks the sites.
  AggregateUncertainty OfAggregates(const AggregateProblem& joint, const Context& context);

  /// The means that the columns give with a prior mean of zero: at the targets, then at the sites.
  /// The system's error is measured on the first, so the columns should be alike.
  Corrections Correct(ConstMatrixRef innovations, double tolerance, const Context& context);

  /// What a variance or means take at their peak, besides the operator and the factorization.
  static double WorkspaceBytes(Index targets, Index sites, Index terms, bool variance,
                               std::size_t memory_limit);

 private:
  struct Fields;

  double OperatorToleranceFor(double quality) const;
  void Prepare(double operator_tolerance, double quality, const Context& context);
  SiteSystem::Iterated SolveSites(ConstMatrixRef innovations, double residual,
                                  const Context& context);
  Vector ProductErrors(const SiteSystem::Iterated& solved, const Context& context) const;
  Fields Evaluate(ConstMatrixRef innovations, double residual, const Vector& allowed_errors,
                  const Context& context);
  Fields Refine(ConstMatrixRef innovations, ConstVectorRef prior_mean, double tolerance,
                const Context& context);
  Fields Interpolate(ConstMatrixRef innovations, ConstVectorRef prior_mean, double tolerance,
                     const Context& context);

  const KrigingProblem& problem_;
  SolvePlan plan_;
  double tolerance_;
  KrigingSources sources_;
  TargetBatches cross_;
  KnownTargets known_;
  std::optional<SiteSystem> system_;
  double quality_;
  double operator_tolerance_ = 0;  ///< Of `system_`; 0 for an exact format.
};

}  // namespace hcov
