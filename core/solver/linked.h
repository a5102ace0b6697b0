#pragma once

#include <functional>
#include <memory>
#include <vector>

#include "core/solver/preconditioner.h"
#include "hcov/detail/sparse.h"

namespace hcov {

// An inverse Cholesky factor for a matrix that is no one kernel, such as a sum of space-time priors
// or correlated noise.

/// For each row, some rows that say much about it and come before it in one order of all.
using Links = std::vector<Indices>;

/// A sparse V with V A Vᵀ close to the identity: each row less its best estimate from its links,
/// over the deviation that is left. `block` gives A on some rows. Rows that are not `used` are
/// zero.
SparseMatrix DecorrelateByLinks(const std::function<Matrix(const Indices&)>& block,
                                const Links& links, const std::vector<bool>& used,
                                const Context& context);

/// The inverse Vᵀ V.
std::unique_ptr<Preconditioner> InverseFromRoot(SparseMatrix root);

}  // namespace hcov
