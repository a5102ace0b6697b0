#pragma once

#include <string>

#include "core/kalman/run.h"

namespace hcov::server {

/// What a filter's last request learnt of each of its steps. It is kept behind the state, so that a
/// client that has lost the answer gets the same one again.
struct StepRecord {
  StepRecord() = default;
  /// `of_totals` names the aggregates.
  StepRecord(const FilterEstimate& estimate, std::string of_totals);
  /// Empty if nothing is left to read.
  explicit StepRecord(Reader& reader);
  void Save(Writer& writer) const;

  /// Completes the estimate of the state after these steps. What it lacks is NaN, with a warning.
  void Recall(Index steps, Index observations, const std::string& asked_aggregates,
              const FilterOutputs& outputs, FilterEstimate& estimate, Resources& resources) const;

  Vector times;
  Matrix innovations;
  Matrix totals;
  Matrix total_variances;
  std::string aggregates;
};

}  // namespace hcov::server
