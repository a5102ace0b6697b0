#pragma once

#include "core/base/archive.h"
#include "core/base/resources.h"
#include "core/kalman/filter.h"
#include "core/model/checks.h"
#include "hcov/detail/answers.h"

namespace hcov {

/// Observations for one step or more.
struct Series {
  Array values;  ///< A row per step. With one step, or one observation a step, a vector will do.
  /// For these steps only, in place of the filter's own.
  std::optional<Measurement> measurement = {};
  std::optional<NoiseModel> noise = {};
};

struct FilterWork {
  /// What Filter::Save wrote; null to begin at step 0.
  Reader* saved = nullptr;
  /// With neither this nor a saved state, the filter is made ready for a long life.
  std::optional<Series> series = {};
  /// The fields are forecast by so many steps; the state is not.
  Index ahead = 0;
  bool mean = false;
  bool variance = false;
};

struct FilterAnswer {
  std::shared_ptr<const Filter> state;  ///< After the steps.
  FilterEstimate estimate = {};
};

/// A checked prior and setup, whose algorithm is never kAuto.
struct FilterInput {
  FilterInput(const Prior& prior, FilterSetup given);

  /// H and R, or those of a series.
  Survey SurveyOf(const Series& series = {}) const;
  /// The values of a series with a row per step, once it is known to suit the filter.
  Array StepsOf(const Series& series) const;
  Index rows() const { return RowsOf(setup.measurement, model); }

  Prior model;
  FilterSetup setup;
  bool tolerance_is_given;
};

/// Gets what filters share from the cache and does the work. Without a saved state it may start
/// again with a tighter operator or a larger basis.
FilterAnswer RunFilter(Resources& resources, const Prior& prior, const FilterSetup& setup,
                       const FilterWork& work);

// Its two halves, for kRandomWalk and for the other algorithms. `steps` is null for none.
FilterAnswer RunWalk(Resources& resources, const FilterInput& input, const FilterWork& work,
                     const FilterSteps* steps);
FilterAnswer RunTransition(Resources& resources, const FilterInput& input, const FilterWork& work,
                           const FilterSteps* steps);

}  // namespace hcov
