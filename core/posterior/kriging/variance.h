#pragma once

#include "core/posterior/errors/variance_error.h"
#include "core/posterior/kriging/known_targets.h"
#include "core/posterior/kriging/problem.h"
#include "core/posterior/system/data_system.h"
#include "core/posterior/system/site_system.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// The kriging variance that one factorization gives, checked by refined solves at some targets.
/// It refers to its arguments.
class VarianceCheck {
 public:
  /// Targets from all over, and the outermost, where a variance is apt to be largest.
  static Indices FirstTargets(const KrigingProblem& problem);

  /// Costs a few solves for each of `targets`.
  VarianceCheck(const KrigingProblem& problem, const SiteSystem& system, const KnownTargets& known,
                const Indices& targets, double tolerance, const Context& context);

  /// Those checked so far.
  Indices targets() const;
  /// What the factorization and the operator add to the error of the variance there.
  double system_error() const;

  /// At all targets, with more checks where the result shows a need. Throws kNumerical if one is
  /// clearly negative.
  PosteriorVariance Compute(const Context& context);

  /// The most targets that are solved for at once.
  static constexpr Index kBlock = 12;

 private:
  struct Check {
    Index target = 0;
    double factored = 0;  ///< From full solves with the factorization.
    double refined = 0;
    double operator_error = 0;
    Vector slopes;  ///< What the variance gains by a unit error in each product of the drift.

    double error() const;
  };
  struct Pass;

  void AddChecks(const Indices& targets, const Context& context);
  void AddBlockOfChecks(const Indices& targets, const Context& context);
  double Prior(Index target) const;
  double Allowed(Index target, double variance) const;
  double FirstAim() const;
  Vector AllowedInDrift() const;
  Pass Sweep(const Indices& targets, double aim, const Vector& allowed_in_drift,
             const Context& context) const;
  Pass SweepAll(const Context& context) const;

  const KrigingProblem& problem_;
  const SiteSystem& system_;
  const FactoredSystem::SplitForm form_;
  const double tolerance_;
  const bool has_prior_variance_;
  const double at_zero_;
  std::vector<bool> is_known_;
  std::vector<Check> checks_;
  double stand_in_ = 0;  ///< StandInPrior, from the variances seen.
};

}  // namespace hcov
