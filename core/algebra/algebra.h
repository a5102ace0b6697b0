#pragma once

#include "core/base/resources.h"
#include "hcov/detail/answers.h"
#include "hcov/detail/model.h"

// Linear algebra with Q, to the prior's tolerance.

namespace hcov {

/// Builds the operator that a product would begin with.
void Prepare(Resources& resources, const Prior& prior);

/// Q x.
Matrix Multiply(Resources& resources, const Prior& prior, const Array& x);

/// left Q rightᵀ, with the tolerance in the Frobenius norm. Without `right`, it is `left`.
Matrix Project(Resources& resources, const Prior& prior, const AnyMatrix& left,
               const std::optional<AnyMatrix>& right);

Solution Solve(Resources& resources, const Prior& prior, const LinearSystem& system);

}  // namespace hcov
