#pragma once

#include <string>
#include <vector>

#include "core/inference/posterior.h"
#include "server/layers/aggregates.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"
#include "server/layers/sampling.h"

namespace hcov::server {

struct Inversion {
  PosteriorMean mean;
  std::vector<std::string> drift_names;
  Cached<PosteriorVariance> variance;  ///< Empty unless asked for.
  Samples samples;                     ///< Likewise.
  AggregateEstimate aggregates = {};   ///< Likewise.
  std::optional<double> signal_degrees_of_freedom = {};
  bool direct = true;
};

/// What is asked for besides the mean.
struct Extras {
  bool variance = false;
  DrawsInput draws = {};
  std::optional<AggregatesInput> aggregates = {};

  /// Whether any of them needs a valid covariance, as a mean does not.
  bool any() const { return variance || draws.count > 0 || aggregates.has_value(); }
};

void RequireSolverGivesVariance(Solver solver, bool with_variance);

/// Builds what an inversion for the mean, with no missing observation, would begin with.
void PrepareInversion(Job& job, const ModelInput& model, const SurveyInput& survey);

/// The posterior mean, and the extras, to the model's tolerance.
Inversion ComputeInversion(Job& job, const ModelInput& model, const SurveyInput& survey,
                           const DataInput& data, const Extras& extras);

/// The variance alone. `present` lists the rows of H that have an observation, ascending.
Cached<PosteriorVariance> ComputeVariance(Job& job, const ModelInput& model,
                                          const SurveyInput& survey, Indices present);

}  // namespace hcov::server
