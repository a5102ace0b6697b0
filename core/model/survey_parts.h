#pragma once

#include "core/model/checks.h"
#include "core/model/measurements.h"
#include "core/model/noise.h"
#include "core/model/prior_parts.h"
#include "hcov/detail/drift.h"

namespace hcov {

/// Names the size of an inversion in a refusal.
std::string DescribeSystem(Index observations, Index unknowns);

/// The H, R and X of a checked survey that has no Sites, with their values checked too.
class SurveyParts {
 public:
  /// It refers to the prior, whose entries may be in other resources than the survey's.
  SurveyParts(Resources& resources, const PriorSource& prior, Survey survey);

  Resources& resources() const { return resources_; }
  Index rows() const { return RowsOf(survey_.measurement, prior_.model()); }
  const NoiseModel& noise() const { return survey_.noise; }
  const Measurement& measurement() const { return survey_.measurement; }
  const Key& measurement_key() const { return measurement_.key(); }
  /// Names H, R, the drift and the rows that have an observation.
  Key KeyWith(const Indices& present) const;

  Cached<MeasurementMatrix> GetMeasurement() const { return measurement_.Get(); }
  /// For work that takes only a sparse H.
  Cached<SparseMatrix> GetSparseMeasurement() const { return measurement_.GetSparse(); }
  Cached<Noise> GetNoise() const { return hcov::GetNoise(resources_, survey_.noise); }
  /// Not cached, since a posterior keeps its own.
  Drift MakeDrift() const;

  /// PriorParts::GuessTolerance for this H and R.
  double GuessTolerance(const PriorParts& prior) const;

  /// Refuses a kernel that, with this drift, has no posterior variance.
  void RequireVarianceIsDefined() const;

 private:
  Resources& resources_;
  const PriorSource& prior_;
  const Survey survey_;
  const MeasurementParts measurement_;
  Key drift_key_;
  Key key_;
};

}  // namespace hcov
