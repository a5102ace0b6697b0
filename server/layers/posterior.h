#pragma once

#include "core/inference/posterior.h"
#include "server/layers/prior.h"
#include "server/layers/survey.h"

namespace hcov::server {

/// The memory in which the direct solver builds a projection or a posterior.
double SystemBytes(Index observations, Index unknowns);

/// What the operator takes to project on so many rows.
double ProjectingBytes(const Job& job, const ModelInput& model, const Covariance& covariance,
                       Index rows);

/// The cache entries of an inversion, each in the decade of the operator beneath it: the
/// projection (Q and H), the posterior (and R, drift and the rows present), and its variance.
class PosteriorLayers {
 public:
  static bool FitInMemory(const Job& job, const ModelInput& model, const SurveyInput& survey);

  /// Refuses at once what is too large for memory.
  PosteriorLayers(Job& job, const ModelInput& model, const SurveyInput& survey, Indices present);

  const PriorLayers& prior() const { return prior_; }
  const SurveyLayers& survey() const { return survey_; }
  /// Names the posterior, in whatever decade.
  const Key& key() const { return key_; }

  /// Where to begin: the tightest posterior in memory or on disk, or else a guess from the inputs.
  double FirstTolerance() const;
  /// The decade that meets an operator tolerance with the least building.
  double ChooseDecade(double tolerance) const;

  Cached<Projection> GetProjection(double decade) const;
  /// Keeps the files of the projection and its operator from ageing.
  void MarkProjectionUsed(double decade) const;
  Cached<Posterior> GetPosterior(double decade) const;
  /// A variance of any decade serves if it meets the model's tolerance.
  Cached<PosteriorVariance> GetVariance(const Posterior& posterior, double decade) const;

  double GetSignalDegreesOfFreedom(const Posterior& posterior, double decade) const;

  EntryInfo Describe(std::string kind, double decade) const;

 private:
  /// Without a posterior, empty unless it is in memory or on disk.
  Cached<PosteriorVariance> GetVarianceIn(double decade, const Posterior* posterior) const;
  std::optional<double> TightestCached(std::string_view kind, const Key& key,
                                       double tolerance) const;

  Job& job_;
  const PriorLayers prior_;
  const SurveyLayers survey_;
  const Indices present_;
  const Key projection_key_;
  const Key key_;
};

}  // namespace hcov::server
