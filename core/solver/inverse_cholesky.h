#pragma once

#include <functional>
#include <memory>

#include "core/solver/preconditioner.h"
#include "core/solver/system.h"

namespace hcov {

/// The inverse U Uᵀ.
class SparseInverse : public Preconditioner {
 public:
  /// U z, for a square U.
  virtual Matrix ApplyFactor(ConstMatrixRef z, const Context& context) const = 0;
  /// Uᵀ b.
  virtual Matrix ApplyTransposed(ConstMatrixRef b, const Context& context) const = 0;
  /// log det (U Uᵀ)⁻¹.
  virtual double LogDeterminant() const = 0;
};

/// The near points that each one is conditioned on, which are enough for a preconditioner.
inline constexpr Index kUsualNeighbours = 64;
inline constexpr Index kMostNeighbours = 1536;

/// Adds a further term of A to its block on the given rows and the same columns.
using BlockTerm = std::function<void(const Indices& rows, MatrixRef block)>;

/// A sparse U with U Uᵀ ≈ A⁻¹, from conditioning each point on a few earlier ones near it. A must
/// be positive definite; throws kNumerical if a neighbourhood shows that it is not.
std::unique_ptr<SparseInverse> BuildInverseCholesky(const KernelSystem& system,
                                                    const Context& context,
                                                    const BlockTerm& term = nullptr,
                                                    Index neighbours = kUsualNeighbours);

/// Reads what such a preconditioner saves.
std::unique_ptr<Preconditioner> LoadInverseCholesky(Reader& reader, const Context& context);

}  // namespace hcov
