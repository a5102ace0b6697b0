#pragma once

#include <vector>

#include "core/inference/fit/fit.h"

namespace hcov {

/// The numbers below `size`, dealt at random into `folds` sets of like size, each in random order.
/// The same in every run.
std::vector<Indices> DealFolds(Index size, Index folds);

/// Nothing validated yet; 0 folds leave one out.
CrossValidation EmptyValidation(Index size, Index folds);

/// Predicts `rows` from all the others: the errors are B⁻¹ w, with covariance B⁻¹, where `block` B
/// and `weights` w are their parts of P and P y. They stay NaN if the others do not determine the
/// drift, which shows in a pivot of B that is no more than its entry of `zero`.
void HoldOut(IndexSpan rows, Matrix block, const Vector& weights, const Vector& zero,
             CrossValidation& validation, const Context& context);

}  // namespace hcov
