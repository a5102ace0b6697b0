#pragma once

#include <memory>
#include <optional>
#include <variant>

#include "core/inference/kalman/filter.h"
#include "server/layers/inputs.h"
#include "server/layers/job.h"

namespace hcov::server {

struct FilterInput {
  ModelInput model;
  SurveyInput survey;  ///< Its drift is unused.
  std::variant<double, DenseInput> prior_mean;
  double initial_scale = 0;
  std::optional<std::variant<DenseInput, SparseInput>> transition = {};
  FilterAlgorithm algorithm = FilterAlgorithm::kRandomWalk;  ///< Never kAuto.
};

struct FilterWork {
  /// What Filter::Save wrote; null to begin at step 0.
  Reader* saved = nullptr;
  /// Null for none.
  const FilterSteps* steps = nullptr;
  /// The fields are forecast by so many steps; the state is not.
  Index ahead = 0;
  bool mean = false;
  bool variance = false;
};

struct FilterAnswer {
  std::shared_ptr<const Filter> state;  ///< After the steps.
  Vector mean = {};
  Vector variance = {};
};

// Each gets what filters share from the cache, reserves memory, does the work and concludes the
// job. Without a saved state it may start again with a tighter operator or a larger basis.

/// For kRandomWalk.
FilterAnswer ComputeWalk(Job& job, const FilterInput& input, const FilterWork& work);
/// For the other algorithms.
FilterAnswer ComputeTransition(Job& job, const FilterInput& input, const FilterWork& work);

}  // namespace hcov::server
