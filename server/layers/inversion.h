#pragma once

#include <string>
#include <vector>

#include "core/inference/posterior.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"
#include "server/layers/sampling.h"

namespace hcov::server {

struct Inversion {
  PosteriorMean mean;
  std::vector<std::string> drift_names;
  Cached<PosteriorVariance> variance;  ///< Empty unless asked for.
  Samples samples;                     ///< Likewise.
  bool direct = true;
};

void RequireSolverGivesVariance(Solver solver, bool with_variance);

/// Builds what an inversion for the mean, with no missing observation, would begin with.
void PrepareInversion(Job& job, const ModelInput& model, const SurveyInput& survey);

/// The posterior mean, and the variance and draws if asked for, to the model's tolerance.
Inversion ComputeInversion(Job& job, const ModelInput& model, const SurveyInput& survey,
                           const DataInput& data, bool with_variance, const DrawsInput& draws);

/// The variance alone. `present` lists the rows of H that have an observation, ascending.
Cached<PosteriorVariance> ComputeVariance(Job& job, const ModelInput& model,
                                          const SurveyInput& survey, Indices present);

}  // namespace hcov::server
