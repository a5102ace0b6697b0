#include <algorithm>
#include <cmath>
#include <limits>
#include <string>

#include "core/base/linalg.h"
#include "core/inference/fit/likelihood.h"
#include "core/inference/fit/validation.h"
#include "core/inference/identifiability.h"
#include "core/operator/build.h"
#include "core/operator/footprint.h"
#include "core/operator/tighten.h"
#include "core/solver/system.h"

namespace hcov {
namespace {

// A log-likelihood with more rounding than this would lead the search astray.
constexpr double kMostRounding = 0.05;

// With a diagonal D that evens out the rows, D F = U T for an orthonormal U, and Π = I − U Uᵀ, this
// holds the Cholesky factor of M = Π D Ψ D Π + U Uᵀ, which is definite for generalized covariances
// too. Then P = D (M⁻¹ − U Uᵀ) D.
class ContrastFactor {
 public:
  ContrastFactor(Matrix psi, const FitData& data, const Context& context) : lower_(std::move(psi)) {
    const Vector sizes = lower_.cwiseAbs().colwise().maxCoeff();
    if (!(sizes.array() > 0).all() || !sizes.allFinite()) FailAsSingular(0);
    scales_ = sizes.cwiseSqrt().cwiseInverse();
    for (Index j = 0; j < lower_.cols(); ++j) lower_.col(j).array() *= scales_[j] * scales_.array();
    const double norm = OneNorm(lower_);

    const QrFactor qr(scales_.asDiagonal() * data.drift);
    basis_ = Matrix::Identity(data.size(), data.terms());
    qr.ApplyQ(Transpose::kNo, basis_);
    const Matrix triangle = qr.R();
    const Matrix image = lower_ * basis_;
    if (data.terms() > 0) {
      Matrix half = image - 0.5 * basis_ * Matrix(basis_.transpose() * image) - 0.5 * basis_;
      lower_.noalias() -= basis_ * half.transpose();
      lower_.noalias() -= half * basis_.transpose();
    }
    if (!FactorCholesky(lower_, context)) FailAsSingular(norm * sizes.maxCoeff());

    const Vector scaled = scales_.cwiseProduct(data.values);
    const Vector shares = basis_.transpose() * scaled;
    Matrix solved = scaled - basis_ * shares;
    SolveLower(lower_, Transpose::kNo, solved);
    evaluation_.quadratic = solved.squaredNorm();
    SolveLower(lower_, Transpose::kYes, solved);
    weights_ = scales_.cwiseProduct(solved.col(0));
    coefficients_ = shares - image.transpose() * solved.col(0);
    SolveLower(Matrix(triangle.transpose()), Transpose::kYes, coefficients_);
    evaluation_.log_determinant =
        2 * (lower_.diagonal().array().log().sum() - scales_.array().log().sum() +
             triangle.diagonal().array().abs().log().sum());

    // Each entry of M is off by about ε, with either sign.
    constexpr double kEntryError = 2 * std::numeric_limits<double>::epsilon();
    const double inverse_norm = 1 / CholeskyReciprocalCondition(lower_, 1);
    evaluation_.log_determinant_error =
        kEntryError * (std::sqrt(data.degrees()) * inverse_norm + data.degrees());
    evaluation_.quadratic_error = kEntryError * (solved.squaredNorm() + evaluation_.quadratic);
    if (!(evaluation_.Error(evaluation_.quadratic / data.degrees()) <= kMostRounding)) {
      FailAsSingular(norm * sizes.maxCoeff());
    }
  }

  const Evaluation& evaluation() const { return evaluation_; }
  Vector coefficients() const { return coefficients_.col(0); }

  CrossValidation Validate(Index folds, const Context& context) const {
    const Index size = lower_.rows();
    // P = rootᵀ root.
    Matrix root = Matrix::Identity(size, size);
    if (basis_.cols() > 0) root.noalias() -= basis_ * basis_.transpose();
    SolveLower(lower_, Transpose::kNo, root, context);
    for (Index j = 0; j < size; ++j) root.col(j) *= scales_[j];
    CrossValidation validation = EmptyValidation(size, folds);
    for (const Indices& fold : DealFolds(size, validation.folds)) {
      context.ThrowIfCancelled();
      const Matrix part = root(Eigen::all, fold);
      HoldOut(fold, part.transpose() * part, weights_(fold), 1e-9 * scales_(fold).cwiseAbs2(),
              validation, context);
    }
    return validation;
  }

 private:
  Matrix lower_;
  Vector scales_;
  Matrix basis_;
  Vector weights_;
  Matrix coefficients_;
  Evaluation evaluation_;
};

class Dense final : public ExactLikelihood {
 public:
  explicit Dense(const LikelihoodSetting& setting)
      : setting_(setting),
        data_(setting.data),
        operator_tolerance_(RoundToDecade(setting.tolerance / 10)) {
    // The factor, and for validation its inverse and a fold's share of that.
    setting_.room.Need(MatrixBytes(3));
  }

  Evaluation Evaluate(const Trial& trial) override {
    return WithOperatorError(EvaluateTo(trial, operator_tolerance_));
  }

  // The operator's share of the error is what changes under one that is 100 times as tight.
  Evaluation Settle(const Trial& trial) override {
    if (!data_.measurement || IsExact(MethodFor(trial.kernel))) return Evaluate(trial);
    Evaluation tight;
    TightenUntil(setting_.tolerance, operator_tolerance_, false, [&](double tolerance) -> Attempt {
      operator_tolerance_ = std::max(tolerance, 10 * kTightestTolerance);
      const Evaluation loose = EvaluateTo(trial, operator_tolerance_);
      tight = EvaluateTo(trial, RoundToDecade(tolerance / 100));
      determinant_error_ = std::abs(loose.log_determinant - tight.log_determinant);
      quadratic_share_ = std::abs(loose.quadratic / tight.quadratic - 1);
      const double error = (determinant_error_ + quadratic_share_ * data_.degrees()) / 2;
      return {error / static_cast<double>(data_.size()), tolerance};
    });
    return WithOperatorError(tight);
  }

  Method method() const override { return method_; }
  Vector Coefficients() const override { return factor_->coefficients(); }
  CrossValidation Validate(Index folds) override {
    return factor_->Validate(folds, setting_.context);
  }

 private:
  double MatrixBytes(double count) const {
    return 8 * count * static_cast<double>(data_.size()) * static_cast<double>(data_.size());
  }

  Method MethodFor(const Kernel& kernel) const {
    return setting_.method == Method::kAuto ? ChooseMethod(data_.points, kernel, data_.size())
                                            : setting_.method;
  }

  Evaluation WithOperatorError(Evaluation evaluation) const {
    evaluation.log_determinant_error += determinant_error_;
    evaluation.quadratic_error += quadratic_share_ * evaluation.quadratic;
    return evaluation;
  }

  Evaluation EvaluateTo(const Trial& trial, double tolerance) {
    factor_.reset();
    Matrix psi = data_.measurement ? Projected(trial.kernel, tolerance) : AtSites(trial.kernel);
    if (data_.measurement && !checked_repeats_) {
      CheckNoRepeats(psi, data_.drift, trial.noise * data_.noise_shape, data_.present);
      checked_repeats_ = true;
    }
    if (data_.full_noise_shape.size() > 0) {
      psi += trial.noise * data_.full_noise_shape;
    } else {
      psi.diagonal() += trial.noise * data_.noise_shape;
    }
    factor_ = std::make_unique<ContrastFactor>(std::move(psi), data_, setting_.context);
    return factor_->evaluation();
  }

  Matrix AtSites(const Kernel& kernel) const {
    Matrix psi = KernelEntries(data_.points, kernel).Whole(setting_.context);
    for (Index j = 0; j < psi.cols(); ++j)
      psi.col(j).array() *= data_.scale[j] * data_.scale.array();
    return psi;
  }

  // Trials that differ only in noise or overall variance share a projection.
  Matrix Projected(const Kernel& kernel, double tolerance) {
    const Kernel normalized = kernel.Normalized();
    const std::string key = fmt::format("{} {}", normalized.ToString(), tolerance);
    if (key != projected_key_) {
      const Context& context = setting_.context;
      const SparseMatrix& h = *data_.measurement;
      method_ = MethodFor(kernel);
      const OperatorShape shape = {method_, data_.points.size(),
                                   static_cast<int>(data_.points.positions().cols()), tolerance,
                                   true};
      const Index workspace = WorkspaceAllowance(std::min(Index{64} << 20, 2 * h.rows() * h.cols()),
                                                 context.memory_limit);
      setting_.room.Need(MatrixBytes(4) + EstimateOperatorBytes(shape, context.memory_limit) +
                         8 * static_cast<double>(workspace) +
                         2 * static_cast<double>(SparseBytes(h)));
      const CovarianceOptions options = {
          .method = method_, .tolerance = tolerance, .few_products = true};
      const Matrix product =
          BuildCovariance(data_.points, normalized, options, context)->Project(h, h, context);
      projected_ = 0.5 * (product + product.transpose());
      projected_key_ = key;
    }
    return kernel.OverallVariance() * projected_;
  }

  LikelihoodSetting setting_;
  const FitData& data_;
  Method method_ = Method::kDense;
  double operator_tolerance_;
  double determinant_error_ = 0;
  double quadratic_share_ = 0;
  bool checked_repeats_ = false;
  std::string projected_key_;
  Matrix projected_;
  std::unique_ptr<ContrastFactor> factor_;
};

}  // namespace

std::unique_ptr<ExactLikelihood> DenseLikelihood(const LikelihoodSetting& setting) {
  return std::make_unique<Dense>(setting);
}

}  // namespace hcov
