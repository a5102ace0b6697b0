#pragma once

#include "core/model/prior_parts.h"
#include "core/solver/inverse.h"

namespace hcov {

/// The plan, the operator and the inverses of one system Q + noise, as cache entries. An inverse is
/// built from exact entries, so it serves every format of the operator, and outlives it.
class SystemParts {
 public:
  /// `points` may stand in for the prior's own, if they differ only by rounding.
  SystemParts(PriorSource prior, const Values& noise, Cached<Points> points = {});
  SystemParts(const SystemParts&) = delete;
  SystemParts& operator=(const SystemParts&) = delete;

  Resources& resources() const { return source_.resources(); }
  const SolveProblem& problem() const { return problem_; }
  /// Names Q + noise.
  const Key& key() const { return key_; }
  Key PlanKey(Index right_hand_sides, const SolveOptions& options) const;

  /// Plans, and takes the plan's format.
  SolvePlan Plan(Index right_hand_sides, const SolveOptions& options);
  /// Iterating is chosen to save a factorization, which is no saving once there is one. Returns
  /// whether the plan now uses it.
  bool UseCachedFactorization(SolvePlan& plan) const;

  /// What follows needs a format, from Plan or from here.
  void UseFormat(Method method) { prior_.emplace(source_, 0, method); }
  const PriorParts& prior() const { return prior_.value(); }

  /// Q, to this operator tolerance or a tighter one, and the decade that it was built to.
  std::pair<std::shared_ptr<const Covariance>, double> GetOperator(double tolerance);

  bool HasInverse(Inverse kind, double quality) const {
    return FindQuality(kind, quality).has_value();
  }
  /// An inverse of the kind and quality asked for, or a better one. Null if the system is singular.
  const CheckedInverse& GetInverse(const Covariance& covariance, const InverseOptions& options);
  /// The inverse Cholesky factor, which needs no operator.
  const Preconditioner& GetPreconditioner();
  /// Supplies the inverse of a kind that is put together from those of a prior's factors.
  void UseProductInverse(CheckedInverse inverse) { product_ = std::move(inverse); }
  /// The last that was handed out.
  const CheckedInverse& inverse() const { return inverse_; }

  /// Of the entries last handed out.
  std::size_t bytes() const;

 private:
  /// The loosest quality, from this one down, of an inverse in memory, or else on disk.
  std::optional<double> FindQuality(Inverse kind, double quality) const;
  Key KeyFor(Inverse kind, double quality) const;
  using Builder = std::function<CheckedInverse(const Context&)>;
  const CheckedInverse& Find(const InverseOptions& options, const Builder& build);
  /// Without a way to build it, empty unless it is in memory or on disk.
  Cached<CheckedInverse> Get(const InverseOptions& options, const Builder& build) const;

  const PriorSource source_;
  const Cached<Points> points_;
  const SolveProblem problem_;
  const Key key_;
  std::optional<PriorParts> prior_;
  std::size_t operator_bytes_ = 0;
  CheckedInverse inverse_;
  CheckedInverse product_;
};

}  // namespace hcov
