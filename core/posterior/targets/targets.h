#pragma once

#include "core/base/refine.h"
#include "core/model/observations.h"
#include "core/model/survey_parts.h"
#include "core/posterior/aggregates/parts.h"
#include "core/sampling/draws.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// What is wanted, with its covariance with the data: the unknowns of an inversion, or the points
/// of a kriging. It gets a DataSystem for them, and gives each part of the posterior from that,
/// with its error. For one request, on one thread.
class Targets {
 public:
  virtual ~Targets() = default;

  /// Names the costly entries that it rests on.
  virtual Key key() const = 0;
  /// Refuses a kernel that, with this drift, has no posterior variance.
  virtual void RequireVarianceIsDefined() const = 0;

  /// How to refine the operator tolerance that Prepare is given.
  virtual Refinement Plan() const = 0;
  /// Gets the system, which all that follows needs. The error is that of the operator.
  virtual Attempt Prepare(double operator_tolerance) = 0;

  virtual PosteriorMean Mean(const Observations& data, double tolerance) = 0;
  // These aim at the prior's tolerance.
  virtual Cached<PosteriorVariance> Variance() = 0;
  virtual Cached<AggregateUncertainty> Uncertainty(const AggregateParts& aggregates) = 0;
  virtual Samples Draw(const Draws& draws, const Vector& mean) = 0;
  virtual Diagnostics Diagnose(const Observations& data, const Wanted& wanted) = 0;
  virtual std::optional<double> SignalDegreesOfFreedom() { return std::nullopt; }

  struct Summary {
    Method method = Method::kAuto;
    std::size_t bytes = 0;
    bool direct = true;
    std::vector<std::string> drift_names = {};
  };
  virtual Summary Summarize() const = 0;
};

/// What other servers have done for an inversion: see core/posterior/sharing.h.
struct SharedWork {
  Array signal_covariance;
  std::optional<Array> explained = {};
};

// These refer to their arguments. `present` lists the rows that have an observation.

/// The unknowns, by a dense factorization of the system.
std::unique_ptr<Targets> FactoredUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                          const Indices& present,
                                          const SharedWork* shared = nullptr);

/// The same, from one observation for each of the `touched` unknowns that H has entries for. The
/// noise must be independent and positive.
std::unique_ptr<Targets> ReducedUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                         const Indices& present, const Trend& drift, Index touched);

/// The unknowns, without ever forming the system. Their variance is estimated from draws, to this
/// `sampling_error`.
std::unique_ptr<Targets> IteratedUnknowns(const PriorParts& prior, const SurveyParts& survey,
                                          const Indices& present, double sampling_error);

/// The points of a checked prior, from values at the survey's Sites.
std::unique_ptr<Targets> KrigedPoints(Resources& resources, const Prior& prior,
                                      const Survey& survey, const Indices& present,
                                      const Wanted& wanted, Index aggregates);

}  // namespace hcov
