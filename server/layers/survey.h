#pragma once

#include "core/inference/drift.h"
#include "core/operator/noise.h"
#include "server/layers/inputs.h"
#include "server/layers/prior.h"

namespace hcov::server {

/// The cache entries that check and convert a survey's H, R and drift.
class SurveyLayers {
 public:
  SurveyLayers(Job& job, const PriorLayers& prior, const SurveyInput& survey);

  Index rows() const { return survey_.rows; }
  const Key& measurement_key() const { return measurement_key_; }
  const Key& noise_key() const { return noise_key_; }
  const Key& drift_key() const { return drift_key_; }

  Cached<SparseMatrix> GetMeasurement() const;
  Cached<Noise> GetNoise() const;
  /// Not cached, since a posterior keeps its own.
  Drift MakeDrift() const;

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
