#pragma once

#include <vector>

#include "core/base/random.h"
#include "core/solver/krylov.h"
#include "core/solver/problem.h"
#include "core/solver/system.h"
#include "hcov/detail/covariance.h"

namespace hcov {

/// A residual that stays above this, and the tolerance, is no solution.
inline constexpr double kNoSolution = 1e-2;
/// Of a factorization that only preconditions. Each iteration then gains about two digits.
inline constexpr double kLooseQuality = 1e-2;

/// The exact entries of a problem that has a kernel; of full noise, only the diagonal. Refuses a
/// scale or noise that does not suit it.
KernelSystem SystemOf(const SolveProblem& problem);

/// (Q + noise) x.
Matrix ApplySystem(const Covariance& covariance, const Noise& noise, ConstMatrixRef x,
                   const Context& context);

/// Rows of the exact (Q + noise) x, drawn where x and the scale have their weight.
struct ExactRows {
  Sample rows;
  Matrix values;
};
ExactRows SampleExactRows(const Covariance& covariance, const Noise& noise, ConstMatrixRef x,
                          const Context& context);

struct InverseOptions {
  Inverse kind = Inverse::kDense;
  /// The defect that a factorization should stay within. For kWideInverseCholesky, the error of the
  /// log-determinant over the number of points.
  double quality = 1e-4;
  /// A smaller defect to aim for, where that costs less than the iteration that it saves.
  double aim = 1;
  double typical_eigenvalue = 1;
  Index leaf_size = 0;
  /// Beyond this, kWideInverseCholesky gives up, and there is no inverse.
  double most_flops = HUGE_VAL;
};

/// Builds an inverse. A factorization is checked against the operator, and tightened for as long as
/// it falls short and that helps. Throws kNumerical if it stays useless.
CheckedInverse BuildInverse(const SolveProblem& problem, const Covariance& covariance,
                            const InverseOptions& options, const Context& context);

/// The same for kInverseCholesky, which needs no operator.
std::unique_ptr<Preconditioner> BuildSparseInverse(const SolveProblem& problem,
                                                   const Context& context);

/// About the peak memory of a build.
double InverseBytes(Inverse kind, Index size, int dimension);

/// The steps after which an iteration with the plan's inverse gives up.
int MostIterations(const SolvePlan& plan);

/// Conjugate gradients if the preconditioner is `definite` and the matrix proves so; else GMRES.
KrylovResult IterateWith(const LinearMap& matrix, const LinearMap& preconditioner, bool definite,
                         ConstMatrixRef b, const KrylovOptions& options, const Context& context);

/// Throws kNumerical.
[[noreturn]] void FailAsUnconverged(int iterations, double residual);

}  // namespace hcov
