#pragma once

#include <optional>

#include "core/posterior/kriging/known_targets.h"
#include "core/posterior/system/site_system.h"
#include "core/solver/inverse_cholesky.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// The kriging variance without a factorization, at a cost per target that does not grow with the
/// sites. Nothing if it would take more than `most_flops`, or cannot reach the tolerance.
/// `system` is preconditioned by `inverse`.
std::optional<PosteriorVariance> LocalVariance(const KrigingProblem& problem,
                                               const SiteSystem& system,
                                               const SparseInverse& inverse, const SolvePlan& plan,
                                               const KnownTargets& known, double tolerance,
                                               double most_flops, const Context& context);

}  // namespace hcov
