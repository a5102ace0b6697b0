#include "core/inference/kriging/site_system.h"

#include <cmath>
#include <limits>

#include "core/inference/mean.h"
#include "core/solver/inverse.h"

namespace hcov {
namespace {

// The leading block of the inverse of a saddle system. It is singular, and inverts no matrix.
class NullSpaceInverse final : public Factorization {
 public:
  NullSpaceInverse(std::shared_ptr<const SaddleSystem> saddle, Index terms)
      : saddle_(std::move(saddle)), terms_(terms) {}

  Matrix Solve(ConstMatrixRef b, const Context& context) const override {
    context.ThrowIfCancelled();
    return saddle_->Solve(b, Matrix::Zero(terms_, b.cols())).weights;
  }
  bool is_definite() const override { return false; }
  std::size_t bytes() const override { return saddle_->bytes(); }
  double log_determinant() const override { return std::numeric_limits<double>::infinity(); }

 private:
  std::shared_ptr<const SaddleSystem> saddle_;
  Index terms_;
};

}  // namespace

SiteSystem::SiteSystem(const KrigingProblem& problem, std::shared_ptr<const Covariance> covariance,
                       std::shared_ptr<const Preconditioner> inverse, const Context& context)
    : problem_(problem),
      covariance_(std::move(covariance)),
      inverse_(std::move(inverse)),
      solved_drift_(problem.site_count(), 0) {
  const Index terms = problem.drift.terms();
  if (terms == 0) return;
  solved_drift_ = inverse_->Solve(problem.drift.at_sites, context);
  const IndefiniteFactor schur(Matrix(problem.drift.at_sites.transpose() * solved_drift_));
  inverse_schur_ = Matrix::Identity(terms, terms);
  schur.Solve(inverse_schur_);
  if (!inverse_schur_.allFinite()) FailAsSingular(SystemOf(problem.sites));
}

SiteSystem::SiteSystem(const KrigingProblem& problem, std::shared_ptr<const Covariance> covariance,
                       std::shared_ptr<const SaddleSystem> saddle)
    : problem_(problem), covariance_(std::move(covariance)), saddle_(std::move(saddle)) {}

Matrix SiteSystem::Multiply(ConstMatrixRef x, const Context& context) const {
  return ApplySystem(*covariance_, problem_.sites.noise, x, context);
}

// Rows that were certain to be drawn count as they are, and the others as if independent. A sample
// may miss the few rows of a column that count, so the operator's usual error stands beside it.
Vector SiteSystem::ErrorsOfForms(ConstMatrixRef x, ConstMatrixRef product,
                                 const Context& context) const {
  constexpr double kMargin = 4;
  const ExactRows exact = SampleExactRows(*covariance_, problem_.sites.noise, x, context);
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

SiteSystem::Solution SiteSystem::Approximate(ConstMatrixRef y, ConstMatrixRef g,
                                             const Context& context) const {
  if (saddle_) return saddle_->Solve(y, g);
  Solution solution = {inverse_->Solve(y, context), g};
  if (g.rows() == 0) return solution;
  solution.coefficients =
      inverse_schur_ * (problem_.drift.at_sites.transpose() * solution.weights - g);
  solution.weights.noalias() -= solved_drift_ * solution.coefficients;
  return solution;
}

// Twice, since the first pass leaves only rounding errors of data that lie on the trend.
Matrix SiteSystem::WithoutTrend(Matrix y) const {
  const Matrix& f = problem_.drift.at_sites;
  if (f.cols() == f.rows()) y.setZero();
  for (int pass = 0; pass < 2 && f.cols() > 0; ++pass) {
    const Matrix shares = f.transpose() * y;
    y.noalias() -= f * shares;
  }
  return y;
}

SiteSystem::Iterated SiteSystem::Iterate(ConstMatrixRef y, const KrylovOptions& options,
                                         const Context& context) const {
  const Matrix& f = problem_.drift.at_sites;
  const LinearMap matrix = [&](ConstMatrixRef x) { return WithoutTrend(Multiply(x, context)); };
  const LinearMap preconditioner = [&](ConstMatrixRef r) {
    return WithoutTrend(Approximate(r, Matrix::Zero(f.cols(), r.cols()), context).weights);
  };
  // The rounding of data that lie on the trend may itself lie on it, where no step could reduce it.
  Matrix b = WithoutTrend(y);
  for (Index j = 0; j < b.cols(); ++j) {
    if (IsRoundingOf(b.col(j), y.col(j))) b.col(j).setZero();
  }
  KrylovResult krylov =
      IterateWith(matrix, preconditioner, inverse_ && inverse_->is_definite(), b, options, context);
  Iterated result = {.solution = {std::move(krylov.x), Matrix(0, y.cols())},
                     .product = {},
                     .residual = {},
                     .relative_residual = krylov.residuals.maxCoeff(),
                     .iterations = krylov.iterations,
                     .outcome = krylov.outcome};
  result.product = Multiply(result.solution.weights, context);
  result.residual = y - result.product;
  if (f.cols() > 0) result.solution.coefficients = f.transpose() * result.residual;
  result.residual = WithoutTrend(std::move(result.residual));
  return result;
}

SiteSystem::QuadraticForm SiteSystem::Form() const {
  const Index p = problem_.drift.terms();
  Matrix core = Matrix::Zero(2 * p, 2 * p);
  if (!saddle_) {
    // The drift adds (x − Zᵀc)ᵀ (Fᵀ Z)⁻¹ (x − Zᵀc) to the variance.
    core.topLeftCorner(p, p) = inverse_schur_;
    core.bottomRightCorner(p, p) = inverse_schur_;
    core.topRightCorner(p, p) = -inverse_schur_;
    core.bottomLeftCorner(p, p) = -inverse_schur_;
    return {std::dynamic_pointer_cast<const Factorization>(inverse_), solved_drift_, core};
  }
  // The last columns of the inverse.
  Solution last = saddle_->Solve(Matrix::Zero(problem_.site_count(), p), Matrix::Identity(p, p));
  core.topRightCorner(p, p) = -Matrix::Identity(p, p);
  core.bottomLeftCorner(p, p) = -Matrix::Identity(p, p);
  core.bottomRightCorner(p, p) = -last.coefficients;
  return {std::make_shared<const NullSpaceInverse>(saddle_, p), std::move(last.weights), core};
}

SaddleSystem FactorSaddle(const KrigingProblem& problem, const Covariance& covariance,
                          const Context& context) {
  Matrix matrix = covariance.exact().Whole(context);
  matrix += problem.sites.noise.Block(AllIndices(matrix.rows()));
  const double norm = OneNorm(matrix);
  const Vector sizes = matrix.cwiseAbs().colwise().maxCoeff().transpose();
  const double typical = sizes.mean() > 0 ? sizes.mean() : 1;
  Vector row_scales = (sizes.array() > 0).select(sizes, typical);
  row_scales = row_scales.cwiseSqrt().cwiseInverse();
  try {
    return {std::move(matrix), problem.drift.at_sites, std::move(row_scales), context};
  } catch (const Error& error) {
    if (error.code() == ErrorCode::kNumerical) FailAsSingular(norm);
    throw;
  }
}

}  // namespace hcov
