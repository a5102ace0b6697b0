#pragma once

#include "core/base/archive.h"
#include "core/kalman/input.h"

namespace hcov {

struct FilterWork {
  /// What Filter::Save wrote; null to begin at step 0.
  Reader* saved = nullptr;
  /// The time of a saved state that has taken a step.
  std::optional<Moment> now = {};
  /// With neither this nor a saved state, the filter is made ready for a long life.
  std::optional<Series> series = {};
  /// The fields are forecast by so many steps; the state is not.
  Index ahead = 0;
  /// Only a filter that ends with its series has a history.
  FilterOutputs outputs = {.mean = false};
};

struct FilterAnswer {
  Filter::State state;  ///< After the steps.
  FilterEstimate estimate = {};
  Moment time = {};  ///< Of the state.
};

/// Gets what filters share from the cache and does the work. Without a saved state it may start
/// again with a tighter operator or a larger basis.
FilterAnswer RunFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                       const FilterWork& work);

}  // namespace hcov
