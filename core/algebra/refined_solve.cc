#include "core/algebra/refined_solve.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/refine.h"

namespace hcov {
namespace {

// Of the tolerance, the iteration takes this share; the operator's error has the rest.
constexpr double kIterationShare = 0.6;

// The defect at which the check of a factorization can vouch for its log-determinant. Direct solves
// always ask for it, so that one factorization serves requests with and without.
double DirectQuality(double tolerance, Index size) {
  return std::min(
      {0.35 * tolerance * std::sqrt(static_cast<double>(size)), 0.7 * std::sqrt(tolerance), 1e-3});
}

class RefinedSolve {
 public:
  RefinedSolve(SystemParts& system, const SolvePlan& plan, ConstMatrixRef b,
               const SolveOptions& options)
      : system_(system),
        problem_(system.problem()),
        plan_(plan),
        b_(b),
        options_(options),
        context_(system.resources().context()),
        quality_(RoundToDecade(plan.direct ? DirectQuality(options.tolerance, b.rows())
                                           : kLooseQuality)) {
    if (IsWide() && system.HasInverse(plan.fallback.value(), quality_)) FallBack();
  }

  Solution Run() {
    // The operator's error reaches the residual times ‖x‖ / ‖b‖.
    const double first = options_.tolerance * plan_.typical_eigenvalue /
                         std::max(plan_.row_norm, plan_.typical_eigenvalue);
    Refine(OfOperator(options_.tolerance, first, system_.prior().is_exact()),
           std::bind_front(&RefinedSolve::Try, this));
    if (!(result_.residual <= std::max(kNoSolution, options_.tolerance))) FailAsSingular(norm_);
    return std::move(result_);
  }

 private:
  bool IsWide() const { return plan_.inverse == Inverse::kWideInverseCholesky; }
  void FallBack() { plan_.inverse = std::exchange(plan_.fallback, std::nullopt).value(); }

  Attempt Try(double operator_tolerance) {
    const auto [source, decade] = system_.GetOperator(operator_tolerance);
    const Covariance& covariance = *source;
    norm_ = covariance.exact().Diagonal().cwiseAbs().sum() +
            plan_.row_norm * std::sqrt(static_cast<double>(b_.rows()));

    CheckedInverse checked = GetInverse(covariance);
    KrylovResult krylov = Iterate(covariance, *checked.inverse);
    if (krylov.outcome != KrylovResult::Outcome::kConverged && plan_.fallback) {
      FallBack();
      checked = GetInverse(covariance);
      krylov = Iterate(covariance, *checked.inverse);
    }
    if (krylov.outcome == KrylovResult::Outcome::kIterationLimit && !plan_.direct) {
      FailAsUnconverged(krylov.iterations, krylov.residuals.maxCoeff());
    }

    result_ = {.x = std::move(krylov.x),
               .residual = 0,
               .direct = plan_.direct && !IsWide(),
               .preconditioner = InverseName(plan_.inverse),
               .iterations = krylov.iterations};
    const Vector sampled = SampledResiduals(covariance, result_.x);
    for (Index j = 0; j < b_.cols(); ++j) {
      const double unseen = covariance.ProductError(result_.x.col(j), b_.col(j));
      const double residual = std::max(std::hypot(krylov.residuals[j], unseen), sampled[j]);
      if (!(residual <= result_.residual)) result_.residual = residual;
    }
    result_.error_estimate = result_.residual;
    if (options_.log_determinant) {
      if (!std::isfinite(checked.log_determinant)) FailAsSingular(norm_);
      const double error = checked.log_determinant_error / static_cast<double>(b_.rows());
      result_.log_determinant = checked.log_determinant;
      result_.error_estimate = std::max(result_.residual, error);
      if (error > options_.tolerance) quality_ = RoundToDecade(quality_ / 10);
    }
    return {result_.error_estimate, decade, covariance.accuracy().relative};
  }

  // From exact rows. A solution is not a random vector, and can gather more of the operator's
  // error.
  Vector SampledResiduals(const Covariance& covariance, const Matrix& x) const {
    Vector residuals = Vector::Zero(x.cols());
    if (x.cols() == 0) return residuals;
    const ExactRows exact = SampleExactRows(covariance, problem_.noise, x, context_);
    const Matrix sample = exact.rows.stands_for.cwiseSqrt().asDiagonal() *
                          (exact.values - b_(exact.rows.indices, Eigen::all));
    for (Index j = 0; j < x.cols(); ++j) {
      const double size = b_.col(j).stableNorm();
      if (size > 0) residuals[j] = sample.col(j).stableNorm() / size;
    }
    return residuals;
  }

  CheckedInverse GetInverse(const Covariance& covariance) {
    const auto get = [&] {
      return system_.GetInverse(
          covariance,
          {plan_.inverse, IsWide() ? RoundToDecade(options_.tolerance) : quality_,
           plan_.direct && plan_.on_curve ? 0.1 * options_.tolerance : 1, plan_.typical_eigenvalue,
           system_.prior().model().leaf_size, plan_.fallback_cost.flops});
    };
    CheckedInverse checked = get();
    if (!checked.inverse && plan_.fallback) {
      FallBack();
      checked = get();
    }
    if (!checked.inverse) FailAsSingular(norm_);
    return checked;
  }

  KrylovResult Iterate(const Covariance& covariance, const Preconditioner& inverse) const {
    if (b_.cols() == 0) return {.x = b_, .outcome = KrylovResult::Outcome::kConverged};
    const LinearMap matrix = [&](ConstMatrixRef x) {
      return ApplySystem(covariance, problem_.noise, x, context_);
    };
    const LinearMap preconditioner = [&](ConstMatrixRef r) { return inverse.Solve(r, context_); };
    return IterateWith(matrix, preconditioner, inverse.is_definite(), b_,
                       {kIterationShare * options_.tolerance, MostIterations(plan_)}, context_);
  }

  SystemParts& system_;
  const SolveProblem& problem_;
  SolvePlan plan_;
  ConstMatrixRef b_;
  const SolveOptions& options_;
  const Context& context_;
  double quality_;
  double norm_ = 0;  // Roughly that of the matrix, for the remedy that a failure suggests.
  Solution result_;
};

}  // namespace

Solution RefineSolve(SystemParts& system, const SolvePlan& plan, ConstMatrixRef b,
                     const SolveOptions& options) {
  return RefinedSolve(system, plan, b, options).Run();
}

}  // namespace hcov
