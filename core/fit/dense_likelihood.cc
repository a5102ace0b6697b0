#include <algorithm>
#include <cmath>
#include <limits>
#include <string>

#include "core/base/error.h"
#include "core/base/refine.h"
#include "core/base/symmetric.h"
#include "core/fit/validation.h"
#include "core/operator/exact_rows.h"
#include "core/operator/footprint.h"
#include "core/plan/routes.h"
#include "core/posterior/system/dense_system.h"
#include "core/posterior/system/identifiability.h"
#include "core/posterior/system/reduction.h"
#include "core/solver/system.h"
#include "hcov/detail/covariance.h"

namespace hcov {
namespace {

// A log-likelihood with more rounding than this would lead the search astray.
constexpr double kMostRounding = 0.05;

class Dense final : public ExactLikelihood {
 public:
  explicit Dense(const LikelihoodSetting& setting)
      : setting_(setting),
        data_(setting.data),
        operator_tolerance_(RoundToDecade(setting.tolerance / 10)) {
    if (data_.measurement && data_.full_noise_shape.size() == 0 &&
        data_.given_noise * data_.noise_shape.minCoeff() > 0) {
      const Index touched =
          (ColumnWeights(*data_.measurement, data_.points.size()).array() > 0).count();
      if (SuitsReduction(data_.size(), touched)) Reduce(touched);
    }
    // The factor, and for validation a fold's share of its inverse.
    Need(MatrixBytes(3));
  }

  Evaluation Evaluate(const Trial& trial) override {
    return WithOperatorError(EvaluateTo(trial, operator_tolerance_));
  }

  // The operator's share of the error is what changes under one that is 100 times as tight.
  Evaluation Settle(const Trial& trial) override {
    if (!data_.measurement || IsExact(MethodFor(trial.kernel))) return Evaluate(trial);
    Evaluation tight;
    Refine(OfOperator(setting_.tolerance, operator_tolerance_, false),
           [&](double tolerance) -> Attempt {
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

  CrossValidation Validate(Index folds) override {
    if (reduction_ && folds > 0) {
      Need(reserved_ +
           24 * std::pow(static_cast<double>(data_.size()) / static_cast<double>(folds), 2));
    }
    return ValidateWhole(solved_, folds, setting_.context);
  }

 private:
  // The one reservation only grows.
  void Need(double bytes) {
    if (bytes <= reserved_) return;
    room_ = nullptr;
    room_ = setting_.reserve(bytes);
    reserved_ = bytes;
  }

  double MatrixBytes(double count) const {
    return 8 * (reduction_ ? count + 3 : count) *
           std::pow(static_cast<double>(reduction_ ? reduction_->rows() : data_.size()), 2);
  }

  void Reduce(Index touched) {
    Need(2 * SystemBytes(touched, data_.points.size()));
    reduction_.emplace(*data_.measurement, data_.noise_shape.cwiseInverse(), setting_.context);
    reduced_ = reduction_->Operator();
  }

  const SparseMatrix& measurement() const { return reduction_ ? reduced_ : *data_.measurement; }

  Method MethodFor(const Kernel& kernel) const {
    if (setting_.method != Method::kAuto) return setting_.method;
    const SparseMatrix& h = measurement();
    return ChooseMethod(data_.points, kernel, IsSparse(h) ? h.rows() : 0);
  }

  Evaluation WithOperatorError(Evaluation evaluation) const {
    evaluation.log_determinant_error += determinant_error_;
    evaluation.quadratic_error += quadratic_share_ * evaluation.quadratic;
    return evaluation;
  }

  Evaluation EvaluateTo(const Trial& trial, double tolerance) {
    solved_ = {};
    Matrix psi = data_.measurement ? Projected(trial.kernel, tolerance) : AtSites(trial.kernel);
    if (data_.measurement && !reduction_ && !checked_repeats_) {
      CheckNoRepeats(psi, data_.drift, trial.noise * data_.noise_shape, data_.present);
      checked_repeats_ = true;
    }
    if (reduction_) {
      if (!(trial.noise > 0)) FailAsSingular(psi.col(0).lpNorm<1>());
      psi.diagonal().array() += trial.noise;
    } else if (data_.full_noise_shape.size() > 0) {
      psi += trial.noise * data_.full_noise_shape;
    } else {
      psi.diagonal() += trial.noise * data_.noise_shape;
    }
    solved_ = SolveDensely(std::move(psi), data_, reduction_ ? &*reduction_ : nullptr, trial.noise,
                           method_, setting_.context)
                  .solved;
    return solved_.evaluation;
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
      const SparseMatrix& h = measurement();
      method_ = MethodFor(kernel);
      const OperatorShape shape = {method_, data_.points.size(),
                                   static_cast<int>(data_.points.positions().cols()), tolerance,
                                   true};
      const Index workspace = WorkspaceAllowance(std::min(Index{64} << 20, 2 * h.rows() * h.cols()),
                                                 context.memory_limit);
      Need(MatrixBytes(4) + EstimateOperatorBytes(shape, context.memory_limit) +
           8 * static_cast<double>(workspace) + 2 * static_cast<double>(SparseBytes(h)));
      const CovarianceOptions options = {
          .method = method_, .tolerance = tolerance, .few_products = true};
      projected_.resize(0, 0);
      projected_key_.clear();
      projected_ =
          BuildCovariance(data_.points, normalized, options, context)->Project(h, h, context);
      Symmetrize(projected_);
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
  std::optional<Reduction> reduction_;
  SparseMatrix reduced_;  // Its T.
  std::string projected_key_;
  Matrix projected_;
  Lease room_;
  double reserved_ = 0;
};

}  // namespace

DenseTrial SolveDensely(Matrix psi, const Contrasts& data, const Reduction* reduction, double noise,
                        Method method, const Context& context) {
  const double size = psi.col(0).lpNorm<1>();
  const auto reduced = [&](const Matrix& y) { return reduction ? reduction->Reduce(y) : y; };
  const auto dense = std::make_shared<const DenseSystem>(DenseSystem::Balanced(
      std::move(psi), reduced(data.drift), DenseSystem::Signs::kPositive, context));
  std::shared_ptr<const FactoredSystem> system = dense;
  if (reduction != nullptr) system = AmongUnknowns(*reduction, noise, dense);
  DataSystem::Solution solution = system->Solve(data.values, 0, context);
  const Vector weights =
      reduction ? dense->Solve(reduced(data.values), 0, context).weights : solution.weights;
  DenseTrial trial = {Evaluated(system, data.values, std::move(solution), method), dense, weights};
  Evaluation& evaluation = trial.solved.evaluation;
  evaluation.quadratic_error = dense->RoundingOfForm(evaluation.quadratic, weights);
  if (reduction != nullptr) {
    evaluation.quadratic_error +=
        16 * kEpsilon * data.values.cwiseAbs2().dot(reduction->precisions()) / noise;
  }
  if (!(evaluation.Error(evaluation.quadratic / data.degrees()) <= kMostRounding)) {
    FailAsSingular(size);
  }
  return trial;
}

std::unique_ptr<ExactLikelihood> DenseLikelihood(const LikelihoodSetting& setting) {
  return std::make_unique<Dense>(setting);
}

}  // namespace hcov
