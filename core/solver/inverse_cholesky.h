#pragma once

#include <memory>

#include "core/solver/preconditioner.h"
#include "core/solver/system.h"

namespace hcov {

/// A sparse U with U Uᵀ ≈ A⁻¹, from conditioning each point on a few earlier ones near it. A must
/// be positive definite; throws kNumerical if a neighbourhood shows that it is not.
std::unique_ptr<Preconditioner> BuildInverseCholesky(const KernelSystem& system,
                                                     const Context& context);

/// Reads what such a preconditioner saves.
std::unique_ptr<Preconditioner> LoadInverseCholesky(Reader& reader, const Context& context);

}  // namespace hcov
