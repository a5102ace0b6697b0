#pragma once

#include "core/solver/solve.h"
#include "core/solver/system.h"

namespace hcov {

/// The exact entries of a problem that has a kernel; of full noise, only the diagonal. Refuses a
/// scale or noise that does not suit it.
KernelSystem SystemOf(const SolveProblem& problem);

/// (Q + noise) x.
Matrix ApplySystem(const Covariance& covariance, const Noise& noise, ConstMatrixRef x,
                   const Context& context);

struct InverseOptions {
  Inverse kind = Inverse::kDense;
  /// The defect that a factorization should stay within.
  double quality = 1e-4;
  /// A smaller defect to aim for, where that costs less than the iteration that it saves.
  double aim = 1;
  double typical_eigenvalue = 1;
  Index leaf_size = 0;
};

/// Builds an inverse. A factorization is checked against the operator, and tightened for as long as
/// it falls short and that helps. Throws kNumerical if it stays useless.
CheckedInverse BuildInverse(const SolveProblem& problem, const Covariance& covariance,
                            const InverseOptions& options, const Context& context);

/// About the peak memory of that build.
double InverseBytes(Inverse kind, Index size, int dimension);

}  // namespace hcov
