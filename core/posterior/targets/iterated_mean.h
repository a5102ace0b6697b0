#pragma once

#include "core/posterior/system/matrix_free_system.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/context.h"

namespace hcov {

/// Iterates until the mean is within its share of `tolerance`, or rounding stops the gain. The
/// estimate adds the error of the operator. Throws kNumerical if the iteration does not converge.
PosteriorMean IterateMean(const MatrixFreeSystem& system, ConstVectorRef observations,
                          ConstVectorRef prior_mean, double tolerance, const Context& context);

}  // namespace hcov
