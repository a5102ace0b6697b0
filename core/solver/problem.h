#pragma once

#include <memory>

#include "core/base/cost.h"
#include "core/solver/linked.h"
#include "core/solver/preconditioner.h"
#include "hcov/detail/kernel.h"
#include "hcov/detail/method.h"
#include "hcov/detail/noise.h"
#include "hcov/detail/points.h"

namespace hcov {

/// The approximate inverse that a solve iterates with.
enum class Inverse : std::uint8_t {
  kDense,
  kHodlr,
  kWeakSkeleton,
  kStrongSkeleton,
  kInverseCholesky,
  kDiagonal,
  // For space-time priors, in separable.h. They are put together from those of the factors.
  kSpectral,
  kBlockwise,
  /// Inverse Cholesky with neighbourhoods so large that it gives the log-determinant.
  kWideInverseCholesky,
  /// For a prior of several parts, in linked.h.
  kLinked,
};
/// In lower case, such as "weak skeleton".
std::string_view InverseName(Inverse inverse);

struct SolveOptions {
  Method method = Method::kAuto;
  Solver solver = Solver::kAuto;
  /// Bounds the relative residual, and the error of the log-determinant over the number of points.
  double tolerance = 1e-6;
  bool log_determinant = false;
  /// For kriging: the targets, if their variance is wanted.
  Index variance_targets = 0;
  /// Whether the right-hand sides are data that the kernel describes, whose weights are small.
  bool is_kriging = false;
};

/// The system (Q + noise) x = b, where Q = diag(scale) K diag(scale).
struct SolveProblem {
  /// Both null for an explicit covariance matrix.
  const Points* points = nullptr;
  const Kernel* kernel = nullptr;
  Vector scale = {};  ///< Empty for none.
  Noise noise = {};
  /// Only for a sparse matrix or a prior of several parts.
  std::function<Links()> links = nullptr;
};

/// How to go about a solve. It does not depend on the values of b, so it can be cached.
struct SolvePlan {
  Method method = Method::kDense;  ///< Of the operator that measures residuals; never kAuto.
  Inverse inverse = Inverse::kDense;
  /// To turn to if the iteration does not converge.
  std::optional<Inverse> fallback = std::nullopt;
  bool direct = true;
  /// Whether the points lie on a curve, where ranks hardly grow with accuracy.
  bool on_curve = false;
  /// Estimates, from small neighbourhoods, of ‖b‖ / ‖x‖ for random b, and of a row's norm.
  double typical_eigenvalue = 1;
  double row_norm = 1;
  /// Estimates for the whole job, by the plan and by its fallback.
  Cost cost = {};
  Cost fallback_cost = {};
};

/// A preconditioner or factorization, with what its check against the operator showed.
struct CheckedInverse {
  std::shared_ptr<const Preconditioner> inverse;
  /// Root mean square distance of the eigenvalues of F⁻¹A from 1; infinite if not a factorization.
  double defect = std::numeric_limits<double>::infinity();
  double log_determinant = std::numeric_limits<double>::quiet_NaN();
  double log_determinant_error = std::numeric_limits<double>::infinity();
};

}  // namespace hcov
