#pragma once

#include "core/model/prior_parts.h"
#include "core/plan/costs.h"

namespace hcov {

/// What a prior's operator is expected to take, in its format and to this tolerance.
OperatorCost CostOfPrior(const PriorParts& prior, double tolerance);

/// For products with so many columns in all: `model`, or the same with the method dense for as long
/// as summing the entries has cost less than a compressed operator would.
Prior ForFewProducts(Resources& resources, Prior model, Index columns);

}  // namespace hcov
