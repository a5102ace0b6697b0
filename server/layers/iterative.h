#pragma once

#include "core/inference/iterative_posterior.h"
#include "server/layers/prior.h"
#include "server/layers/survey.h"

namespace hcov::server {

/// The cache entry of a matrix-free inversion: its preconditioner, which serves every format and
/// decade of the operator.
class IterativeLayers {
 public:
  /// Refuses at once what is too large for memory.
  IterativeLayers(Job& job, const ModelInput& model, const SurveyInput& survey, Indices present);

  const PriorLayers& prior() const { return prior_; }
  const SurveyLayers& survey() const { return survey_; }

  /// Where to begin: a guess from the inputs.
  double FirstTolerance() const { return survey_.GuessOperatorTolerance(); }
  /// Names the inversion, in whatever decade.
  Key key() const { return MakeKey("iteration", prior_.key(), survey_.KeyWith(present_)); }
  Cached<IterativePosterior> GetPosterior(double decade) const;

 private:
  Job& job_;
  const Index most_rank_;
  const PriorLayers prior_;
  const SurveyLayers survey_;
  const Indices present_;
};

}  // namespace hcov::server
