#include "core/posterior/system/site_system.h"

#include <optional>

#include "core/posterior/mean.h"
#include "core/posterior/system/seen_drift.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

// The numbers that turn each column of `from` into exactly that of `to`, if there are any.
std::optional<Vector> ColumnFactors(const Matrix& from, const Matrix& to) {
  if (from.cols() != to.cols()) return std::nullopt;
  Vector factors(to.cols());
  for (Index j = 0; j < to.cols(); ++j) {
    factors[j] = to.col(j).lpNorm<Eigen::Infinity>() / from.col(j).lpNorm<Eigen::Infinity>();
    if (factors[j] * from.col(j) != to.col(j)) return std::nullopt;
  }
  return factors;
}

}  // namespace

Matrix SiteSystem::Multiply(ConstMatrixRef x, const Context& context) const {
  return ApplySystem(*covariance_, sites_.noise, x, context);
}

// Rows that were certain to be drawn count as they are, and the others as if independent. A sample
// may miss the few rows of a column that count, so the operator's usual error stands beside it.
Vector SiteSystem::ErrorsOfForms(ConstMatrixRef x, ConstMatrixRef product,
                                 const Context& context) const {
  constexpr double kMargin = 4;
  const ExactRows exact = SampleExactRows(*covariance_, sites_.noise, x, context);
  const Indices& rows = exact.rows.indices;
  const Eigen::ArrayXd stands_for = exact.rows.stands_for;
  const Vector diagonal = covariance_->exact().Diagonal().cwiseAbs();
  const double absolute = covariance_->accuracy().absolute;
  Vector errors(x.cols());
  for (Index j = 0; j < x.cols(); ++j) {
    const Eigen::ArrayXd terms = Vector(x.col(j)(rows)).array() *
                                 (Vector(product.col(j)(rows)) - exact.values.col(j)).array();
    const double certain = (stands_for == 1).select(terms, 0).sum();
    const double squares = (stands_for == 1).select(0, stands_for * terms.square()).sum();
    const double estimated = (stands_for == 1).select(0, stands_for * terms).sum();
    const double usual = (stands_for == 1).all() || absolute == 0
                             ? 0
                             : std::pow(covariance_->ErrorOn(x.col(j)), 2) /
                                   (absolute * std::sqrt(static_cast<double>(x.rows())));
    errors[j] = kMargin * (std::abs(certain + estimated) + std::sqrt(squares) + usual +
                           kEpsilon * diagonal.dot(x.col(j).cwiseAbs2()));
  }
  return errors;
}

SiteSystem::Iterated SiteSystem::Iterate(ConstMatrixRef y, double residual,
                                         const Context& context) const {
  const Matrix& f = drift_;
  const auto off_trend = [&](Matrix values) {
    RemoveTrend(f, values);
    return values;
  };
  Matrix last_operand;
  Matrix last_product;
  const LinearMap matrix = [&](ConstMatrixRef x) {
    last_operand = x;
    last_product = Multiply(x, context);
    return off_trend(last_product);
  };
  const LinearMap preconditioner = [&](ConstMatrixRef r) {
    return off_trend(approximate_->Solve(r, 0, context).weights);
  };
  // The rounding of data that lie on the trend may itself lie on it, where no step could reduce it.
  Matrix b = off_trend(y);
  for (Index j = 0; j < b.cols(); ++j) {
    if (IsRoundingOf(b.col(j), y.col(j))) b.col(j).setZero();
  }
  KrylovResult krylov =
      IterateWith(matrix, preconditioner, definite_, b, {residual, MostIterations(plan_)}, context);
  Iterated result = {.solution = {std::move(krylov.x), Matrix(0, y.cols())},
                     .product = {},
                     .residual = {},
                     .relative_residual = krylov.residuals.maxCoeff(),
                     .iterations = krylov.iterations,
                     .outcome = krylov.outcome};
  // The iteration's last product is, as a rule, the one with its answer.
  const std::optional<Vector> factors = ColumnFactors(last_operand, result.solution.weights);
  result.product = factors ? Matrix(last_product * factors->asDiagonal())
                           : Multiply(result.solution.weights, context);
  result.residual = y - result.product;
  if (f.cols() > 0) result.solution.coefficients = f.transpose() * result.residual;
  result.residual = off_trend(std::move(result.residual));
  return result;
}

void SiteSystem::RequireSolved(const Iterated& solved, double residual) const {
  if (solved.outcome == KrylovResult::Outcome::kIterationLimit && !plan_.direct) {
    FailAsUnconverged(solved.iterations, solved.relative_residual);
  }
  if (!(solved.relative_residual <= std::max(kNoSolution, residual))) {
    FailAsSingular(SystemOf(sites_));
  }
}

DataSystem::Solution SiteSystem::Solve(ConstMatrixRef y, double residual,
                                       const Context& context) const {
  Iterated solved = Iterate(y, residual, context);
  RequireSolved(solved, residual);
  return std::move(solved.solution);
}

}  // namespace hcov
