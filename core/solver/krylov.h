#pragma once

#include <functional>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// Applies a matrix to a block of columns.
using LinearMap = std::function<Matrix(ConstMatrixRef)>;

struct KrylovOptions {
  /// On each column's ‖b − A x‖ / ‖b‖.
  double tolerance = 1e-6;
  int max_iterations = 1000;
};

struct KrylovResult {
  Matrix x;
  /// ‖b − A x‖ / ‖b‖ for each column, from a product with the x returned; 0 where b is zero.
  Vector residuals = {};
  int iterations = 0;
  /// Why it stopped. Only kConverged means that every column met the tolerance.
  enum class Outcome : unsigned char { kStalled, kIterationLimit, kIndefinite, kConverged };
  Outcome outcome = Outcome::kStalled;
};

/// Each column has a recurrence of its own, but the columns still at work share every product.
/// Both return their best x rather than throw, and give up early once rounding stops the gain.
KrylovResult ConjugateGradients(const LinearMap& matrix, const LinearMap& preconditioner,
                                ConstMatrixRef b, const KrylovOptions& options,
                                const Context& context);
/// Restarted, and preconditioned on the right; neither map need be definite.
KrylovResult Gmres(const LinearMap& matrix, const LinearMap& preconditioner, ConstMatrixRef b,
                   const KrylovOptions& options, const Context& context);
/// The most memory that its bases take.
double GmresBytes(Index rows, Index columns);

}  // namespace hcov
