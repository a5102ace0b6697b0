#pragma once

#include "core/posterior/aggregates/parts.h"
#include "core/posterior/kriging/kriging.h"
#include "core/posterior/kriging/problem.h"
#include "core/sampling/draws.h"

// Kriging seen as an inversion on the targets and the sites together, whose H picks the sites.

namespace hcov {

/// To the prior's tolerance. `kriging` must have given a mean.
AggregateUncertainty KrigeAggregates(Resources& resources, const Prior& model,
                                     const KrigingProblem& problem, Kriging& kriging,
                                     const AggregateParts& aggregates);

/// Conditions a draw of the prior on both. `noise` is that of the sites.
Samples KrigeDraws(Resources& resources, const Prior& model, const KrigingProblem& problem,
                   Kriging& kriging, const Values& noise, const Draws& draws, const Vector& mean);

}  // namespace hcov
