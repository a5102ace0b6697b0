#include "core/inference/posterior.h"

#include <algorithm>
#include <cmath>

#include "core/inference/aggregates.h"
#include "core/inference/error_model.h"
#include "core/inference/identifiability.h"
#include "core/inference/saddle_system.h"

namespace hcov {
namespace {

// Brings each row of Ψ to about 1. The diagonal of a generalized covariance says nothing of its
// size, so there the largest entry of the row stands in.
Vector RowScales(const Matrix& signal, const Vector& noise_variances, const Vector& row_sums,
                 bool has_prior_variance) {
  const Vector inverse_sums = (row_sums.array() > 0).select(row_sums.cwiseInverse(), 0);
  Vector sizes = noise_variances;
  for (Index j = 0; j < sizes.size(); ++j) {
    sizes[j] += has_prior_variance
                    ? std::abs(signal(j, j))
                    : row_sums[j] * signal.col(j).cwiseAbs().cwiseProduct(inverse_sums).maxCoeff();
  }
  return (sizes.array() > 0).select(sizes.cwiseSqrt().cwiseInverse(), 1);
}

}  // namespace

Posterior::Posterior(std::shared_ptr<const Projection> projection, const Noise& noise, Drift drift,
                     Indices present, const Context& context)
    : projection_(std::move(projection)),
      noise_(noise),
      drift_(std::move(drift)),
      present_(std::move(present)) {
  const SparseMatrix& h = projection_->measurement();
  CheckSurvey(h, noise, drift_, present_);
  const Vector row_sums = AbsoluteRowSums(h)(present_);
  const Vector variances = noise.Variances(h.rows())(present_);
  const Matrix seen = Multiply(h, drift_.basis())(present_, Eigen::all);
  Matrix psi = projection_->signal_covariance()(present_, present_);
  Vector row_scales =
      RowScales(psi, variances, row_sums, projection_->prior().exact().Diagonal().maxCoeff() > 0);
  psi += noise.Block(present_);
  CheckDriftIsSeen(drift_, seen, row_sums);
  CheckNoRepeats(psi, seen, variances, present_);
  system_ = std::make_unique<SaddleSystem>(std::move(psi), seen, std::move(row_scales), context);
  errors_ =
      std::make_unique<ErrorModel>(*projection_, present_, *system_, drift_.basis(), row_sums);
}

Posterior::Posterior(Reader& reader, std::shared_ptr<const Projection> projection, Noise noise,
                     Drift drift, Indices present)
    : projection_(std::move(projection)),
      noise_(std::move(noise)),
      drift_(std::move(drift)),
      present_(std::move(present)) {
  const SparseMatrix& h = projection_->measurement();
  CheckSurvey(h, noise_, drift_, present_);
  system_ = std::make_unique<SaddleSystem>(reader, std::ssize(present_), drift_.terms());
  const Vector row_sums = AbsoluteRowSums(h)(present_);
  errors_ =
      std::make_unique<ErrorModel>(*projection_, present_, *system_, drift_.basis(), row_sums);
}

void Posterior::Save(Writer& writer) const { system_->Save(writer); }

Posterior::~Posterior() = default;

Matrix Posterior::Fields(ConstMatrixRef innovations, Matrix& weights, Matrix& coefficients,
                         const Context& context) const {
  const SparseMatrix& h = projection_->measurement();
  SaddleSystem::Solution solution = system_->Solve(
      Matrix(innovations(present_, Eigen::all)), Matrix::Zero(drift_.terms(), innovations.cols()));
  weights.setZero(h.rows(), innovations.cols());
  weights(present_, Eigen::all) = solution.weights;
  coefficients = std::move(solution.coefficients);
  Matrix fields = projection_->prior().Apply(MultiplyTransposed(h, weights), context);
  if (drift_.terms() > 0) fields.noalias() += drift_.basis() * coefficients;
  return fields;
}

Corrections Posterior::Correct(ConstMatrixRef innovations, const Context& context) const {
  Matrix weights;
  Matrix coefficients;
  Corrections result = {Fields(innovations, weights, coefficients, context)};
  Matrix unexplained = innovations - Multiply(projection_->measurement(), result.fields);
  noise_.AddProduct(-weights, unexplained);
  for (Index j = 0; j < innovations.cols(); ++j) {
    const double error = errors_->OfMean(weights(present_, j), unexplained(present_, j));
    result.error_estimate =
        std::max(result.error_estimate, Relative(error, Variation(result.fields.col(j))));
  }
  return result;
}

PosteriorMean Posterior::Mean(ConstVectorRef observations, ConstVectorRef prior_mean,
                              const Context& context) const {
  const SparseMatrix& h = projection_->measurement();
  Matrix weights;
  Matrix coefficients;
  PosteriorMean result;
  const Vector innovation = Innovation(h, present_, observations, prior_mean);
  result.mean = Fields(innovation, weights, coefficients, context);
  result.reduced_chi_square =
      ReducedChiSquare(innovation, weights.col(0), std::ssize(present_) - drift_.terms());
  if (prior_mean.size() > 0) result.mean += prior_mean;
  result.drift = drift_.to_user() * coefficients;

  Vector unexplained = observations - Multiply(h, result.mean);
  const Vector misfit = unexplained(present_);
  noise_.AddProduct(-weights, unexplained);
  const Vector residual = unexplained(present_);
  result.rms_misfit = RootMeanSquare(misfit);
  result.error_estimate =
      Relative(errors_->OfMean(weights(present_, 0), residual), Variation(result.mean));
  return result;
}

// Qᵢᵢ − [cᵢ; xᵢ]ᵀ [Ψ F; Fᵀ 0]⁻¹ [cᵢ; xᵢ], with cᵢ a row of Q Hᵀ and xᵢ one of the drift.
Vector Posterior::UncheckedVariance(const Context& context) const {
  const SparseMatrix& h = projection_->measurement();
  const Matrix& x = drift_.basis();
  const Index terms = drift_.terms();
  const SaddleSystem::QuadraticForm form = system_->Form(context);
  Matrix mix = Matrix::Zero(h.rows(), form.mix.cols());
  mix(present_, Eigen::all) = form.mix;

  Vector variance = projection_->prior().exact().Diagonal();
  for (Index a = 0; a < terms; ++a) variance += (x * form.drift_form.col(a)).cwiseProduct(x.col(a));
  const auto subtract = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    const Index linear = std::clamp<Index>(terms - first, 0, tile.cols());
    const Index squared = tile.cols() - linear;
    const auto shift = form.shift.middleRows(std::max<Index>(first - terms, 0), squared);
    Vector shifted = Vector::Zero(squared);
    for (Index i = 0; i < tile.rows(); ++i) {
      double explained = 0;
      for (Index a = 0; a < linear; ++a) explained += 2 * tile(i, a) * x(rows[i], first + a);
      if (i == 0 || x.row(rows[i]) != x.row(rows[i - 1])) {
        shifted.setZero();
        for (Index a = 0; a < terms; ++a) shifted += x(rows[i], a) * shift.col(a);
      }
      explained += (tile.row(i).tail(squared).transpose() - shifted).squaredNorm();
      variance[rows[i]] -= explained;
    }
  };
  projection_->prior().VisitProduct(h, mix, 2 * terms, subtract, context);
  return variance;
}

void Posterior::RequireDefinite() const {
  if (!system_->is_definite()) {
    Fail(ErrorCode::kNumerical,
         "H Q Hᵀ + R is not positive definite, so there is no posterior variance: the prior is not "
         "a valid covariance, or the noise is too small for double precision");
  }
}

AggregateGains Posterior::GainsOfAggregates(ConstMatrixRef cross, ConstMatrixRef drift,
                                            const Context& context) const {
  constexpr Index kBlock = 512;
  RequireDefinite();
  AggregateGains gains = {Matrix::Zero(cross.rows(), cross.cols()),
                          Matrix(drift.rows(), drift.cols())};
  for (Index first = 0; first < cross.cols(); first += kBlock) {
    context.Report("aggregating", static_cast<double>(first) / static_cast<double>(cross.cols()));
    const auto columns = Eigen::seqN(first, std::min(kBlock, cross.cols() - first));
    const SaddleSystem::Solution solution =
        system_->Solve(Matrix(cross(present_, columns)), drift(Eigen::all, columns));
    gains.weights(present_, columns) = solution.weights;
    gains.multipliers(Eigen::all, columns) = solution.coefficients;
  }
  gains.errors = RoundingOfVariances(projection_->signal_covariance(), gains.weights);
  return gains;
}

// H K = I − R P, where P is the leading block of the system's inverse.
double Posterior::SignalDegreesOfFreedom(const Context& context) const {
  RequireDefinite();
  const Index rows = projection_->measurement().rows();
  double of_noise = 0;
  const auto add = [&](const Matrix& columns) {
    Matrix root = Matrix::Zero(rows, columns.cols());
    root(present_, Eigen::all) = columns;
    Matrix product = Matrix::Zero(rows, columns.cols());
    noise_.AddProduct(root, product);
    of_noise += root.cwiseProduct(product).sum();
  };
  system_->VisitRoot(add, context);
  return std::max(static_cast<double>(present_.size()) - of_noise, 0.0);
}

PosteriorVariance Posterior::Variance(const Context& context) const {
  RequireDefinite();
  PosteriorVariance result{.variance = UncheckedVariance(context), .error_estimate = 0};
  const Vector prior = projection_->prior().exact().Diagonal();
  // A generalized covariance has no prior variance. Where the posterior has none left either, all
  // that is left to compare with is the size of the kernel.
  const double fallback =
      std::max(result.variance.maxCoeff(), 1e-6 * errors_->typical_covariance());
  const auto reference = [&](Index i) {
    return std::max(prior[i] > 0 ? prior[i] : fallback, result.variance[i]);
  };
  const Vector errors = errors_->OfVariance();
  for (Index i = 0; i < errors.size(); ++i) {
    result.error_estimate =
        std::max(result.error_estimate, Relative(errors[i], reference(errors_->unknowns()[i])));
  }
  for (Index i = 0; i < prior.size(); ++i) {
    if (result.variance[i] >= 0) continue;
    const double deficit = Relative(-result.variance[i], reference(i));
    if (!(deficit <= 30 * result.error_estimate + 1e-9)) {
      Fail(ErrorCode::kNumerical,
           "the posterior variance of unknown {} comes out as {}: the prior is not a valid "
           "covariance, or the noise is too small for double precision",
           i + 1, result.variance[i]);
    }
    result.error_estimate = std::max(result.error_estimate, deficit);
    result.variance[i] = 0;
  }
  return result;
}

std::size_t Posterior::bytes() const {
  return BytesOf(drift_.basis()) + BytesOf(noise_.full()) + system_->bytes() + errors_->bytes();
}

}  // namespace hcov
