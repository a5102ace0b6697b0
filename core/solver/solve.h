#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <memory>
#include <optional>
#include <string_view>

#include "core/geometry/points.h"
#include "core/kernel/kernel.h"
#include "core/operator/covariance.h"
#include "core/operator/noise.h"
#include "core/solver/preconditioner.h"

namespace hcov {

enum class Solver : std::uint8_t { kAuto, kDirect, kIterative };

/// The approximate inverse that a solve iterates with.
enum class Inverse : std::uint8_t {
  kDense,
  kHodlr,
  kWeakSkeleton,
  kStrongSkeleton,
  kInverseCholesky,
  kDiagonal,
  // For space-time priors: see separable.h. Only the SolveSources can supply these.
  kSpectral,
  kBlockwise,
};
/// In lower case, such as "weak skeleton".
std::string_view InverseName(Inverse inverse);

struct SolveOptions {
  Method method = Method::kAuto;
  Solver solver = Solver::kAuto;
  /// Bounds the relative residual, and the error of the log-determinant over the number of points.
  double tolerance = 1e-6;
  bool log_determinant = false;
  /// Most points in a leaf of the cluster tree; 0 chooses.
  Index leaf_size = 0;
};

/// The system (Q + noise) x = b, where Q = diag(scale) K diag(scale).
struct SolveProblem {
  /// Both null for an explicit covariance matrix.
  const Points* points = nullptr;
  const Kernel* kernel = nullptr;
  Vector scale = {};  ///< Empty for none.
  Noise noise = {};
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
};

/// Chooses by dimension, size, kernel, the number of right-hand sides, and whether a
/// log-determinant is wanted. Refuses repeated points without noise; throws kNumerical if a
/// neighbourhood already proves the system singular. `size` is the number of unknowns.
SolvePlan PlanSolve(const SolveProblem& problem, Index size, Index right_hand_sides,
                    const SolveOptions& options);

/// A preconditioner or factorization, with what its check against the operator showed.
struct CheckedInverse {
  std::shared_ptr<const Preconditioner> inverse;
  /// Root mean square distance of the eigenvalues of F⁻¹A from 1; infinite if not a factorization.
  double defect = std::numeric_limits<double>::infinity();
  double log_determinant = std::numeric_limits<double>::quiet_NaN();
  double log_determinant_error = std::numeric_limits<double>::infinity();
};

/// Where a solve gets its costly parts, so that a cache can stand in between.
class SolveSources {
 public:
  struct Operator {
    std::shared_ptr<const Covariance> covariance;
    double tolerance = 0;  ///< What it was built to; 0 for an exact format.
  };
  using InverseBuilder = std::function<CheckedInverse(const Context&)>;

  virtual ~SolveSources() = default;

  /// Q in the plan's format, to this operator tolerance or a tighter one.
  virtual Operator GetOperator(double tolerance) = 0;
  /// Calls `build`, unless there is an inverse of this kind for the same problem, built to this
  /// `quality` (a power of ten) or a smaller one. `bytes` estimates the peak of the build.
  virtual CheckedInverse GetInverse(Inverse kind, double quality, double bytes,
                                    const InverseBuilder& build) = 0;
};

struct SolveResult {
  Matrix x;
  /// Against the true kernel, in the worst column: that measured, with the operator's own error.
  double residual = std::numeric_limits<double>::infinity();
  /// Of the absolute value; set if asked for.
  std::optional<double> log_determinant = std::nullopt;
  /// The larger of the residual and the log-determinant's error over the number of points. If it
  /// exceeds the tolerance, rounding prevents better and the caller must warn.
  double error_estimate = std::numeric_limits<double>::infinity();
  Inverse inverse = Inverse::kDense;
  int iterations = 0;
};

/// Solves, refining until the tolerance holds. `b` may have no columns, for the log-determinant
/// alone. Throws kNumerical, with cause and remedy, if the system is singular or does not converge.
SolveResult Solve(const SolveProblem& problem, const SolvePlan& plan, ConstMatrixRef b,
                  const SolveOptions& options, SolveSources& sources, const Context& context);

/// The same for a kernel on points, planning and building everything afresh.
SolveResult Solve(const SolveProblem& problem, ConstMatrixRef b, const SolveOptions& options,
                  const Context& context);

}  // namespace hcov
