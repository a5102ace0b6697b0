#pragma once

#include "core/inference/drift.h"
#include "core/operator/noise.h"
#include "server/layers/inputs.h"
#include "server/layers/prior.h"

namespace hcov::server {

/// Names the size of an inversion in a refusal.
std::string DescribeSystem(Index observations, Index unknowns);

/// The cache entries that check and convert a survey's H, R and drift.
class SurveyLayers {
 public:
  SurveyLayers(Job& job, const PriorLayers& prior, const SurveyInput& survey);

  Index rows() const { return survey_.rows; }
  const Key& measurement_key() const { return measurement_key_; }
  /// Names H, R, the drift and the rows that have an observation.
  Key KeyWith(const Indices& present) const;

  Cached<SparseMatrix> GetMeasurement() const;
  Cached<Noise> GetNoise() const;
  /// The same two, not cached.
  std::shared_ptr<const SparseMatrix> MakeMeasurement() const;
  Noise MakeNoise() const;
  /// Not cached, since a posterior keeps its own.
  Drift MakeDrift() const;

  /// An operator tolerance with which to begin, from the inputs alone.
  double GuessOperatorTolerance() const;
  /// The same, for an H and an R that are not to be cached.
  double GuessOperatorTolerance(const SparseMatrix& measurement, const Noise& noise) const;

  /// Refuses a kernel that, with this drift, has no posterior variance.
  void RequireVarianceIsDefined() const;

 private:
  Job& job_;
  const PriorLayers& prior_;
  const SurveyInput& survey_;
  Key measurement_key_;
  Key noise_key_;
  Key drift_key_;
};

}  // namespace hcov::server
