#pragma once

#include "core/inference/kriging/kriging.h"
#include "server/layers/kriging_sites.h"

// Kriging seen as an inversion on the targets and the sites together, whose H picks the sites.

namespace hcov::server {

/// The model on the given targets, then the sites.
ModelInput JointModel(const ModelInput& model, const KrigingProblem& problem,
                      const Indices& targets, OwnArrays& arrays);

/// To the model's tolerance. `kriging` must have given a mean.
AggregateUncertainty KrigeAggregates(Job& job, const ModelInput& model,
                                     const KrigingProblem& problem, Kriging& kriging,
                                     const AggregateLayers& aggregates);

}  // namespace hcov::server
