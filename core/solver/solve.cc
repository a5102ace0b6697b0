#include "core/solver/solve.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/validate.h"
#include "core/operator/build.h"
#include "core/operator/tighten.h"
#include "core/solver/inverse.h"
#include "core/solver/krylov.h"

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

class Refinement {
 public:
  Refinement(const SolveProblem& problem, const SolvePlan& plan, ConstMatrixRef b,
             const SolveOptions& options, SolveSources& sources, const Context& context)
      : problem_(problem),
        plan_(plan),
        b_(b),
        options_(options),
        sources_(sources),
        context_(context),
        quality_(RoundToDecade(plan.direct ? DirectQuality(options.tolerance, b.rows())
                                           : kLooseQuality)) {}

  SolveResult Run() {
    // The operator's error reaches the residual times ‖x‖ / ‖b‖.
    const double first = options_.tolerance * plan_.typical_eigenvalue /
                         std::max(plan_.row_norm, plan_.typical_eigenvalue);
    TightenUntil(options_.tolerance, first, IsExact(plan_.method),
                 [&](double tolerance) { return Try(tolerance); });
    if (!(result_.residual <= std::max(kNoSolution, options_.tolerance))) FailAsSingular(norm_);
    return std::move(result_);
  }

 private:
  Attempt Try(double operator_tolerance) {
    const SolveSources::Operator source = sources_.GetOperator(operator_tolerance);
    const Covariance& covariance = *source.covariance;
    Require(b_.rows() == covariance.size(), "rhs: {} rows; it must have one per unknown, {}",
            b_.rows(), covariance.size());
    norm_ = covariance.exact().Diagonal().cwiseAbs().sum() +
            plan_.row_norm * std::sqrt(static_cast<double>(b_.rows()));

    CheckedInverse checked = GetInverse(covariance);
    KrylovResult krylov = Iterate(covariance, *checked.inverse);
    if (krylov.outcome != KrylovResult::Outcome::kConverged && plan_.fallback) {
      plan_.inverse = *std::exchange(plan_.fallback, std::nullopt);
      checked = GetInverse(covariance);
      krylov = Iterate(covariance, *checked.inverse);
    }
    if (krylov.outcome == KrylovResult::Outcome::kIterationLimit && !plan_.direct) {
      FailAsUnconverged(krylov.iterations, krylov.residuals.maxCoeff());
    }

    result_ = {.x = std::move(krylov.x),
               .residual = 0,
               .inverse = plan_.inverse,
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
    return {result_.error_estimate, source.tolerance};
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
    const InverseOptions options = {plan_.inverse, quality_,
                                    plan_.direct && plan_.on_curve ? 0.1 * options_.tolerance : 1,
                                    plan_.typical_eigenvalue, options_.leaf_size};
    CheckedInverse checked = hcov::GetInverse(problem_, covariance, options, sources_);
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

  const SolveProblem& problem_;
  SolvePlan plan_;
  ConstMatrixRef b_;
  const SolveOptions& options_;
  SolveSources& sources_;
  const Context& context_;
  double quality_;
  double norm_ = 0;  // Roughly that of the matrix, for the remedy that a failure suggests.
  SolveResult result_;
};

// Builds everything, and keeps the last inverse for the next attempt.
class FreshSources final : public SolveSources {
 public:
  FreshSources(const SolveProblem& problem, const CovarianceOptions& options,
               const Context& context)
      : problem_(problem), options_(options), context_(context) {}

  Operator GetOperator(double tolerance) override {
    options_.tolerance = tolerance;
    auto unscaled = BuildCovariance(*problem_.points, *problem_.kernel, options_, context_);
    return {ScaleCovariance(std::move(unscaled), 1, problem_.scale, context_),
            IsExact(options_.method) ? 0 : tolerance};
  }

  CheckedInverse GetInverse(Inverse kind, double quality, double /*bytes*/,
                            const InverseBuilder& build) override {
    if (!last_.inverse || kind != kind_ || quality < quality_) {
      last_ = {};
      last_ = build(context_);
      kind_ = kind;
      quality_ = quality;
    }
    return last_;
  }

 private:
  const SolveProblem& problem_;
  CovarianceOptions options_;
  const Context& context_;
  CheckedInverse last_;
  Inverse kind_ = Inverse::kDense;
  double quality_ = 0;
};

}  // namespace

SolveResult Solve(const SolveProblem& problem, const SolvePlan& plan, ConstMatrixRef b,
                  const SolveOptions& options, SolveSources& sources, const Context& context) {
  RequireFinite("rhs", b);
  return Refinement(problem, plan, b, options, sources, context).Run();
}

SolveResult Solve(const SolveProblem& problem, ConstMatrixRef b, const SolveOptions& options,
                  const Context& context) {
  Require(problem.points != nullptr && problem.kernel != nullptr,
          "problem: no points or no kernel; it must have both");
  const SolvePlan plan = PlanSolve(problem, problem.points->size(), b.cols(), options);
  FreshSources sources(problem, {.method = plan.method, .leaf_size = options.leaf_size}, context);
  return Solve(problem, plan, b, options, sources, context);
}

}  // namespace hcov
