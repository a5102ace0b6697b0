#pragma once

#include <optional>

#include "core/posterior/kriging/cross_product.h"

namespace hcov {

/// MultiplyCross for a kernel on levels, a factor at a time: first between the levels, and then
/// between the places. Nothing if the points have no levels, or too many. The weights include the
/// sites' scale.
std::optional<CrossCovariance::Product> MultiplyByLevels(const CrossProblem& problem,
                                                         const Matrix& weights,
                                                         const Vector& allowed_errors,
                                                         const Context& context);

}  // namespace hcov
