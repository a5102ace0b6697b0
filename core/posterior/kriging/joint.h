#pragma once

#include "core/posterior/aggregates/parts.h"
#include "core/posterior/kriging/kriging.h"
#include "core/posterior/kriging/problem.h"
#include "core/sampling/draws.h"

// Kriging seen as an inversion on the targets and the sites together, whose H picks the sites.

namespace hcov {

/// One kernel, at the targets and at the sites that have an observation.
struct KrigingPriors {
  const Prior& targets;
  const Prior& sites;
};

/// To the prior's tolerance. `kriging` must have given a mean. The aggregates are of the targets
/// times their `units`, which may be empty.
AggregateUncertainty KrigeAggregates(Resources& resources, const KrigingPriors& priors,
                                     const KrigingProblem& problem, Kriging& kriging,
                                     const AggregateParts& aggregates, const Vector& units);

/// Conditions a draw of the prior on both. `noise` is that of the sites.
Samples KrigeDraws(Resources& resources, const KrigingPriors& priors, const KrigingProblem& problem,
                   Kriging& kriging, const Values& noise, const Draws& draws, const Vector& mean);

}  // namespace hcov
