#pragma once

#include <functional>
#include <memory>
#include <optional>

#include "core/algebra/system_parts.h"
#include "core/posterior/aggregates/uncertainty.h"
#include "core/posterior/kriging/known_targets.h"
#include "core/posterior/kriging/target_batches.h"
#include "core/posterior/system/dense_system.h"
#include "core/posterior/system/site_system.h"
#include "core/sampling/conditional.h"

namespace hcov {

/// Whether the system should be factored whole, on the null space of the drift: it is small, and
/// A alone may be singular.
bool FactorsWhole(const KrigingProblem& problem, const SolveOptions& options);

/// One request's kriging. Each answer tightens the operator and the factorization as far as it
/// needs, and the next starts from there. It refers to the problem. For one thread.
class Kriging {
 public:
  /// `parts` are those of the sites, in the plan's format. Without a plan the system is factored
  /// whole. `tolerance` is that of the variance and the aggregates.
  Kriging(const KrigingProblem& problem, SystemParts& parts, const std::optional<SolvePlan>& plan,
          double tolerance, bool for_variance);

  /// Names the system, with its drift.
  Key key() const;
  /// Whether what it used last is a factorization.
  bool is_factored() const {
    return plan_.inverse != Inverse::kInverseCholesky && plan_.inverse != Inverse::kDiagonal;
  }
  /// Of the entries that it has used last.
  std::size_t bytes() const { return parts_.bytes() + whole_.bytes; }

  /// Needs a plan for it, and a kernel that has passed CheckVarianceIsDefined.
  PosteriorVariance Variance(const Context& context);

  /// `innovation` is y − s₀ at the sites; `prior_mean` is s₀ at the targets, or empty for zero.
  /// The misfit is reported times the sites' `units`, if there are any.
  PosteriorMean Mean(const Vector& innovation, ConstVectorRef prior_mean, double tolerance,
                     const Context& context, const Vector& units = {});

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

  Cached<DenseSystem> GetWhole(const Covariance& covariance) const;
  double OperatorToleranceFor(double quality) const;
  double FirstOperatorTolerance(ConstVectorRef innovation, double tolerance,
                                const Context& context);
  void Prepare(double operator_tolerance, double quality, const Context& context);
  double LocalQuality() const;
  void FallBack(const Context& context);
  std::optional<PosteriorVariance> TryLocalVariance(const Context& context);
  SiteSystem::Iterated SolveSites(ConstMatrixRef innovations, double residual,
                                  const Context& context);
  Vector ProductErrors(const SiteSystem::Iterated& solved, const Context& context) const;
  Fields Evaluate(ConstMatrixRef innovations, double residual, const Vector& allowed_errors,
                  const Context& context);
  Fields Iterate(ConstMatrixRef innovations, ConstVectorRef prior_mean, double tolerance,
                 const Context& context);
  Fields Interpolate(ConstMatrixRef innovations, ConstVectorRef prior_mean, double tolerance,
                     const Context& context);

  const KrigingProblem& problem_;
  SystemParts& parts_;
  bool factors_whole_;
  SolvePlan plan_;
  double tolerance_;
  bool for_variance_;
  TargetBatches cross_;
  KnownTargets known_;
  Cached<DenseSystem> whole_;
  std::optional<SiteSystem> system_;
  double quality_;
  double operator_tolerance_ = 0;  ///< Of `system_`; 0 for an exact format.
};

}  // namespace hcov
