#pragma once

#include <vector>

#include "core/fit/likelihood.h"

namespace hcov {

/// The numbers below `size`, dealt at random into `folds` sets of like size, each in random order.
/// The same in every run.
std::vector<Indices> DealFolds(Index size, Index folds);

/// Nothing validated yet; 0 folds leave one out.
CrossValidation EmptyValidation(Index size, Index folds);

/// Predicts these rows of a system, which are the given observations, from all its others. They
/// stay NaN if the others do not determine the drift.
void HoldOutTogether(const SolvedTrial& solved, IndexSpan rows, IndexSpan observations,
                     CrossValidation& validation, const Context& context);

/// The same for one row at a time, of the system of all observations.
void HoldOutEach(const SolvedTrial& solved, IndexSpan rows, CrossValidation& validation,
                 const Context& context);

void AddStatistics(CrossValidation& validation);

}  // namespace hcov
