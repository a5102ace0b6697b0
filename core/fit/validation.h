#pragma once

#include <vector>

#include "core/fit/likelihood.h"

namespace hcov {

/// The numbers below `size`, dealt at random into `folds` sets of like size, each in random order.
/// The same in every run.
std::vector<Indices> DealFolds(Index size, Index folds);

void CheckFolds(Index folds, Index observations);

/// Nothing validated yet; 0 folds leave one out.
CrossValidation EmptyValidation(Index size, Index folds);

/// Predicts these rows of a system, which are the given observations, from all its others. They
/// stay NaN if the others do not determine the drift.
void HoldOutTogether(const SolvedTrial& solved, IndexSpan rows, IndexSpan observations,
                     CrossValidation& validation, const Context& context);

/// The same for one row at a time, of the system of all observations.
void HoldOutEach(const SolvedTrial& solved, IndexSpan rows, CrossValidation& validation,
                 const Context& context);

/// Every observation of a system that has them all.
CrossValidation ValidateWhole(const SolvedTrial& solved, Index folds, const Context& context);

/// With a row for each of `rows` observations, and the statistics. The system held Ψ / `scale`.
CrossValidation Completed(const CrossValidation& of_present, const Indices& present, Index rows,
                          double scale);

}  // namespace hcov
