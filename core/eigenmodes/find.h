#pragma once

#include <functional>
#include <limits>

#include "hcov/detail/covariance.h"
#include "hcov/detail/sparse.h"

namespace hcov {

struct EigenmodeOptions {
  /// Exactly one of these two is positive: how many modes, or the share of the variance to capture.
  Index count = 0;
  double energy = 0;
  /// Of the eigenvalues, relative to the largest.
  double tolerance = 1e-6;
};

/// The leading eigenpairs of Q M φ = λ φ.
struct Eigenmodes {
  Vector values;              ///< Descending.
  Matrix modes;               ///< A column each, M-orthonormal, with a fixed sign.
  Vector residuals;           ///< The M-norm of Q M φ − λ φ, over the largest eigenvalue.
  double total_variance = 0;  ///< The trace of Q M.
  /// Of the eigenvalues relative to the largest, with the operator's own error.
  double error_estimate = std::numeric_limits<double>::infinity();
  /// False if the iteration ran out of steps, which a tighter operator would not mend.
  bool converged = true;

  /// The share of the variance that the first `count` modes hold.
  double Captured(Index count) const {
    return total_variance > 0 ? std::min(1.0, values.head(count).sum() / total_variance) : 1;
  }
  std::size_t bytes() const { return BytesOf(modes) + 2 * BytesOf(values); }
};

/// Makes positive, in each column, the first entry that comes near the largest magnitude.
void FixSigns(Matrix& modes);

/// Refuses options that do not suit a matrix of this order.
void CheckEigenmodeOptions(const EigenmodeOptions& options, Index size);

/// The least memory that finding so many modes takes, besides the operator's.
double EigenmodeBytes(Index size, Index count);

/// `mass` is M, symmetric and positive definite (see eigenmodes_mass.h); null stands for the
/// identity. `reserve` is told the whole memory needed for a number of modes, before it is taken.
Eigenmodes FindEigenmodes(const Covariance& covariance, const SparseMatrix* mass,
                          const EigenmodeOptions& options, const Context& context,
                          const std::function<void(Index count, double bytes)>& reserve = nullptr);

}  // namespace hcov
