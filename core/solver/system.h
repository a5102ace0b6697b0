#pragma once

#include <memory>

#include "core/operator/entries.h"

namespace hcov {

/// What direct solvers and preconditioners are built from: A = diag(s) K diag(s) + diag(noise),
/// given by exact entries. A factor s may be zero, and noise may be negative.
struct KernelSystem {
  std::shared_ptr<const KernelEntries> kernel;
  Vector factors;
  Vector noise;
  /// Whether A is positive semidefinite by construction, so that a bad pivot proves it singular.
  bool semidefinite = false;

  Index size() const { return kernel->size(); }
  /// Exact entries of A, noise included where a row meets its own column.
  RowMatrix Block(IndexSpan rows, IndexSpan columns) const;
};

/// 1 / rms(1 / λ) over the blocks of a few neighbourhoods, where the small eigenvalues live. Throws
/// kNumerical if one proves the system singular.
double TypicalEigenvalue(const KernelSystem& system);

/// Sets of points that coincide and have no noise: the first few, and the first few of each.
std::vector<Indices> NoiseFreeRepeats(const KernelSystem& system);

/// Throws kNumerical: the matrix is numerically singular, and noise of about `norm` / 1e11, where
/// `norm` is that of the matrix, would mend it.
[[noreturn]] void FailAsSingular(double norm);
[[noreturn]] void FailAsSingular(const KernelSystem& system);

}  // namespace hcov
