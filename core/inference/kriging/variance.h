#pragma once

#include "core/inference/kriging/known_targets.h"
#include "core/inference/kriging/site_system.h"
#include "core/inference/kriging/target_batches.h"
#include "core/inference/posterior.h"

namespace hcov {

/// The kriging variance that one factorization gives, checked by refined solves at some targets.
/// It refers to its arguments.
class VarianceCheck {
 public:
  /// Costs a few solves.
  VarianceCheck(const KrigingProblem& problem, const SiteSystem& system, const TargetBatches& cross,
                const Context& context);

  /// What the factorization and the operator add to the error of the variance.
  double system_error() const;

  /// At all targets. Throws kNumerical if one is clearly negative.
  PosteriorVariance Compute(const KnownTargets& known, double tolerance, const Context& context);

  /// The most targets that are solved for at once.
  static constexpr Index kBlock = 12;

 private:
  struct Sample {
    Index target = 0;
    double factored = 0;  ///< From full solves with the factorization.
    double refined = 0;
    double operator_error = 0;
  };

  void AddSamples(IndexSpan targets, const Context& context);
  double Reference(Index target, double variance) const;
  double AddDriftTerm(Vector& variance, double tolerance, const Context& context) const;

  const KrigingProblem& problem_;
  const SiteSystem& system_;
  const TargetBatches& cross_;
  const SiteSystem::QuadraticForm form_;
  const bool has_prior_variance_;
  const double at_zero_;
  std::vector<Sample> samples_;
  Matrix sampled_terms_;  ///< uᵀ for each sample.
  double largest_ = 0;    ///< Of the variances seen, with a floor of a millionth of the kernel.
};

}  // namespace hcov
