#pragma once

#include <variant>

#include "core/inference/eigenmodes.h"
#include "server/layers/prior.h"

namespace hcov::server {

/// M of Q M φ = λ φ: the identity, a column of weights, or a square matrix.
struct MassInput {
  std::variant<std::monostate, DenseInput, SparseInput> array;
  bool is_weights = false;
};

/// The leading eigenpairs of Q itself, cached and stored. It gets and tightens the operator, and
/// reserves its own memory. Refuses a generalized covariance. A rebuilt entry agrees with the old
/// one only to the tolerance, and only up to a rotation among equal eigenvalues.
Cached<Eigenmodes> GetEigenmodes(Job& job, const PriorLayers& prior,
                                 const EigenmodeOptions& options);

/// Answers a request. For a count, the entry may hold more modes than were asked for.
Cached<Eigenmodes> ComputeEigenmodes(Job& job, const ModelInput& model, const MassInput& mass,
                                     const EigenmodeOptions& options);

}  // namespace hcov::server
