#pragma once

#include "core/base/sparse.h"
#include "core/operator/entries.h"

namespace hcov {

/// A Nyström approximation of H Q Hᵀ, from the unknowns that tell most about the rest.
struct InducedSignal {
  /// Uᵀ, a column per row of H. H Q Hᵀ ≈ ±U Uᵀ on the null space of (H X)ᵀ.
  Matrix factor;
  /// The mean variance that the inducing unknowns leave to the others, and that before any.
  double variance_left = 0;
  double variance = 0;
};

/// Adds inducing unknowns, at most `most_rank`, for as long as they save more iterations than they
/// cost. `precision` is Σⱼ (Σᵢ |H(j, i)|)² / R(j, j), and may be infinite.
InducedSignal InduceSignal(const Entries& exact, const SparseMatrix& measurement,
                           const Matrix& drift_basis, double precision, Index most_rank,
                           const Context& context);

}  // namespace hcov
