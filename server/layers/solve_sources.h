#pragma once

#include <optional>

#include "core/solver/solve.h"
#include "server/layers/prior.h"

namespace hcov::server {

/// The plan, the operator and the inverses of one system Q + noise, as cache entries. An inverse is
/// built from exact entries, so it serves every format of the operator, and outlives it.
class CachedSources final : public SolveSources {
 public:
  CachedSources(Job& job, const PriorLayers& prior, const NoiseInput& noise);

  /// Names Q + noise.
  const Key& system() const { return system_; }
  Key PlanKey(Index right_hand_sides, const SolveOptions& options) const;
  SolvePlan GetPlan(const SolveProblem& problem, Index right_hand_sides,
                    const SolveOptions& options) const;
  /// Iterating is chosen to save a factorization, which is no saving once there is one. Returns
  /// whether the plan now uses it.
  bool UseCachedFactorization(SolvePlan& plan) const;

  Operator GetOperator(double tolerance) override;
  CheckedInverse GetInverse(Inverse kind, double quality, double bytes,
                            const InverseBuilder& build) override;

  /// Of the entries last handed out.
  std::size_t bytes() const { return operator_bytes_ + inverse_bytes_; }

 private:
  /// The loosest quality, from this one down, of an inverse in memory, or else on disk.
  std::optional<double> FindQuality(Inverse kind, double quality) const;
  Key KeyFor(Inverse kind, double quality) const;
  /// Without `build`, empty unless it is in memory or on disk.
  Cached<CheckedInverse> Get(Inverse kind, double quality, double bytes,
                             const InverseBuilder& build) const;

  Job& job_;
  const PriorLayers& prior_;
  Key system_;
  std::size_t operator_bytes_ = 0;
  std::size_t inverse_bytes_ = 0;
};

}  // namespace hcov::server
