#pragma once

#include <variant>

#include "core/eigenmodes/find.h"
#include "core/model/prior_parts.h"

namespace hcov {

/// M of Q M φ = λ φ: the identity, a column of weights, or a square matrix.
struct MassInput {
  std::optional<Array> weights = {};
  std::optional<AnyMatrix> matrix = {};
};

/// The leading eigenpairs of Q itself, cached and stored. It gets and tightens the operator, and
/// reserves its own memory. Refuses a generalized covariance. A rebuilt entry agrees with the old
/// one only to the tolerance, and only up to a rotation among equal eigenvalues.
Cached<Eigenmodes> GetEigenmodes(Resources& resources, const PriorParts& prior,
                                 const EigenmodeOptions& options);

/// The first `count` modes, or those that hold the share `energy` of the variance. For a count, the
/// result may have more modes than were asked for.
Cached<Eigenmodes> ComputeEigenmodes(Resources& resources, const Prior& prior,
                                     const MassInput& mass, Index count, double energy);

}  // namespace hcov
