#pragma once

#include "core/kalman/reduced_plan.h"

namespace hcov {

/// Sets the errors that a plan with two spaces is expected to have. Both covariance recursions
/// leap to steps 1, 2, 4 and so on, and both means follow data drawn from the finer model.
void Rehearse(const Dynamics& dynamics, const Context& context, ReducedPlan& plan);

}  // namespace hcov
