#pragma once

#include "core/eigenmodes/eigenmodes.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// The space of a reduced filter, and a smaller one within it against which it is checked.
struct ReducedPlan {
  std::shared_ptr<const ReducedSpace> fine;
  /// Null for the whole space, which needs no check, and for a first basis, which has none.
  std::shared_ptr<const ReducedSpace> coarse = nullptr;
  /// The largest errors to expect up to kReducedHorizon, whatever the data.
  double mean_error = 0;
  double variance_error = 0;

  /// Leaves a margin in the mean, whose error varies with the data.
  bool Suffices(const TransitionAims& aims) const {
    return mean_error <= 0.75 * aims.mean && variance_error <= aims.variance;
  }
  std::size_t bytes() const { return fine->bytes() + (coarse ? coarse->bytes() : 0); }

  /// The error of `variance`, from the fine space, given the coarse space's.
  double VarianceError(const Gauge& gauge, const Vector& variance, const Vector& coarse_variance,
                       const Elapsed& elapsed) const;
};

ReducedPlan PlanWholeSpace(const Dynamics& dynamics, const Context& context);

/// The most directions that PlanReducedSpace gives for so many eigenmodes.
Index PlannedRank(const Dynamics& dynamics, const ReducedPlan* previous, Index modes);

/// Extends the basis of `previous`, or else that of Hᵀ and Q Hᵀ, by the leading eigenpairs of Q and
/// of C: twice as many as last time. Adds directions into which F carries them.
ReducedPlan PlanReducedSpace(const Dynamics& dynamics, const ReducedPlan* previous,
                             std::span<const Eigenmodes* const> sources, const Context& context);

void SaveReducedPlan(const ReducedPlan& plan, Writer& writer);
ReducedPlan LoadReducedPlan(const Dynamics& dynamics, Reader& reader, const Context& context);

}  // namespace hcov
