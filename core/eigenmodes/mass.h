#pragma once

#include "core/operator/entries.h"
#include "hcov/detail/context.h"
#include "hcov/detail/sparse.h"

// M of Q M φ = λ φ.

namespace hcov {

/// diag(weights). Refuses weights that are not finite and positive.
SparseMatrix MassFromWeights(ConstVectorRef weights);

/// Refuses a square matrix that is not positive definite, and symmetric to the digits of a text
/// file. Returns it exactly symmetric.
SparseMatrix CheckedMass(const SparseMatrix& mass, const Context& context);

/// A mass matrix that may be the identity.
class Mass {
 public:
  /// `matrix` is null for the identity, and must outlive this.
  Mass(const SparseMatrix* matrix, Index size) : matrix_(matrix), size_(size) {}

  Index size() const { return size_; }
  const SparseMatrix* matrix() const { return matrix_; }

  /// M x, in `storage` unless M is the identity.
  ConstMatrixRef Times(const ConstMatrixRef& x, Matrix& storage) const;
  /// The absolute row sums d, for which xᵀ M x ≤ Σ dᵢ xᵢ².
  Vector Lumped() const;
  /// The trace of Q M, from the entries of Q on the pattern of M.
  double TraceWith(const Entries& entries, const Context& context) const;

 private:
  const SparseMatrix* matrix_;
  Index size_;
};

}  // namespace hcov
