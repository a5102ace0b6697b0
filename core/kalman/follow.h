#pragma once

#include "core/kalman/run.h"

namespace hcov {

/// The work, with its series and its totals made ready.
struct FilterTask {
  const FilterInput& input;
  const FilterWork& work;
  const FilterSteps& steps;  ///< They may be none.
  const SparseMatrix* aggregates;
  HistorySink history;

  /// Whether the filter ends with this work, which can thus be done again.
  bool is_repeatable() const { return work.saved == nullptr && work.series; }
};

struct FilterOutcome {
  FilterAnswer answer = {};
  FilterErrors errors = {};
  bool is_whole = true;  ///< Not so if it gave up.
};

/// Takes a state through the steps, and gathers what is wanted of them. It gives up on a history
/// whose errors exceed `aims`, rather than pass it on. `workspace` is what the steps and the fields
/// take; it sets that aside, with the memory of the history.
FilterOutcome Follow(Resources& resources, const FilterTask& task, Filter::State start,
                     const std::string& what, double workspace,
                     const std::optional<FilterErrors>& aims = {});

// The two halves of RunFilter: for kRandomWalk, and for the other algorithms.
FilterAnswer RunWalk(Resources& resources, const FilterTask& task);
FilterAnswer RunTransition(Resources& resources, const FilterTask& task);

}  // namespace hcov
