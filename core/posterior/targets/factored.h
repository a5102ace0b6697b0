#pragma once

#include "core/base/refine.h"
#include "core/model/survey_parts.h"
#include "core/posterior/aggregates/parts.h"
#include "core/posterior/system/projection_parts.h"
#include "core/posterior/targets/targets.h"
#include "core/posterior/targets/unknowns.h"
#include "core/sampling/conditional.h"
#include "hcov/detail/posterior.h"

namespace hcov {

/// FactoredUnknowns. Its entries, each in the decade of the operator beneath it, are the posterior
/// (the projection with R, the drift and the rows present) and its variance.
class Factored final : public Unknowns {
 public:
  Factored(const PriorParts& prior, const SurveyParts& survey, const Indices& present,
           const SharedWork* shared);

  Key key() const override { return key_; }
  Refinement Plan() const override;
  Attempt Prepare(double operator_tolerance) override;
  Cached<PosteriorVariance> Variance() override;
  Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) override;
  std::optional<double> SignalDegreesOfFreedom() override;
  Summary Summarize() const override;

  const Posterior& posterior() const { return *posterior_.value; }
  SolvedSystem System(bool with_determinant) const override;

  /// One part of what the data take from each prior variance.
  Vector Explained(Index part, Index parts) const;

  PosteriorMean SolveMean(ConstVectorRef observations, ConstVectorRef prior_mean,
                          double tolerance) const override;
  Corrections Correct(ConstMatrixRef innovations, double tolerance,
                      const Context& context) const override;

 private:
  Cached<Posterior> GetPosterior() const;
  Cached<Posterior> FactorInPlace(const Noise& noise, Drift drift) const;
  /// Unless it `may_build`, empty if it is neither in memory nor on disk.
  Cached<PosteriorVariance> GetVariance(double decade, bool may_build) const;
  double VarianceBytes() const;

  const SharedWork* shared_;
  const ProjectionParts projections_;
  const Key key_;
  Cached<Posterior> posterior_;
};

/// The decade in which servers share the work on an inversion. All come to the same one.
double SharedDecade(const PriorParts& prior, const SurveyParts& survey);

}  // namespace hcov
