#include "core/inference/kalman/walk.h"

#include <algorithm>
#include <cmath>
#include <utility>
#include <variant>

#include "core/base/validate.h"
#include "core/inference/error_model.h"
#include "core/inference/kalman/downdate.h"
#include "core/inference/kalman/walk_covariance.h"
#include "core/inference/mean.h"

namespace hcov {
namespace {

// Steps whose data one product turns to the basis.
constexpr Index kBlockSteps = 256;

bool HasOtherMeasurement(const WalkBasis& basis, const FilterSteps& steps) {
  const SparseMatrix& own = basis.measurement();
  const SparseMatrix* other = steps.measurement;
  if (other == nullptr) return false;
  const auto same = [](const auto* a, const auto* b, Index count) {
    return std::equal(a, a + count, b);
  };
  return other->rows() != own.rows() || other->cols() != own.cols() ||
         !same(other->outerIndexPtr(), own.outerIndexPtr(), own.rows() + 1) ||
         !same(other->innerIndexPtr(), own.innerIndexPtr(), own.nonZeros()) ||
         !same(other->valuePtr(), own.valuePtr(), own.nonZeros());
}

bool HasOtherNoise(const WalkBasis& basis, const FilterSteps& steps) {
  const Noise& own = basis.noise();
  const Noise* other = steps.noise;
  return other != nullptr && (other->is_full() != own.is_full() || other->full() != own.full() ||
                              other->Variances(basis.size()) != own.Variances(basis.size()));
}

double OperatorError(const Projection& projection) {
  return projection.probe_error().stableNorm() + kEpsilon * projection.probes().exact.stableNorm();
}

// A walk whose H has never changed.
class Walk final : public Filter {
 public:
  using Form = std::variant<DiagonalCovariance, CoupledCovariance>;

  Walk(std::shared_ptr<const WalkModel> model, Form covariance, Matrix weights, double past_error)
      : model_(std::move(model)),
        covariance_(std::move(covariance)),
        weights_(std::move(weights)),
        worst_error_(std::max(past_error, OperatorError(basis().projection()))) {}

  std::shared_ptr<const Filter> Advance(const FilterSteps& steps,
                                        const Context& context) const override {
    CheckWalkSteps(basis(), steps);
    if (steps.series.array().isNaN().all()) return Forecast(steps.series.rows(), context);
    if (HasOtherMeasurement(basis(), steps)) return ToDowndate(context).Advance(steps, context);
    const auto next = std::make_shared<Walk>(*this);
    next->TakeSteps(steps, context);
    CheckNoOverflow(next->weights_);
    return next;
  }

  std::shared_ptr<const Filter> Forecast(Index steps, const Context& /*context*/) const override {
    CheckForecast(steps);
    const auto next = std::make_shared<Walk>(*this);
    next->Predict(steps);
    return next;
  }

  FilterField Mean(const Context& context) const override {
    Vector mean = MeanValues(context);
    const double error = Relative(MeanError(mean), Variation(mean));
    return {std::move(mean), error};
  }

  FilterField Variance(const Context& context) const override {
    const Covariance& prior = basis().prior();
    const WalkFactor root = Factor();
    Vector explained = Vector::Zero(prior.size());
    Vector least = explained;
    const auto add = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
      const auto left = root.left.segment(first, tile.cols());
      for (Index i = 0; i < tile.rows(); ++i) {
        explained[rows[i]] += tile.row(i).squaredNorm();
        least[rows[i]] += tile.row(i).cwiseAbs2().dot(left);
      }
    };
    if (!root.factor.isZero(0))
      prior.VisitProduct(basis().measurement(), root.factor, add, context);
    return SubtractVariance(scale() * prior.exact().Diagonal(), explained, least,
                            VarianceError(root.factor));
  }

  Index rank() const override { return basis().size(); }

  std::size_t bytes() const override {
    return BytesOf(weights_) +
           std::visit([](const auto& form) { return form.bytes(); }, covariance_);
  }

  void Save(Writer& writer) const override {
    WriteWalkHeader(*model_, is_diagonal() ? WalkForm::kDiagonal : WalkForm::kCoupled, writer);
    writer.Write(worst_error_);
    writer.WriteMatrix(weights_);
    std::visit([&](const auto& form) { form.Save(basis(), writer); }, covariance_);
  }

  bool is_diagonal() const { return std::holds_alternative<DiagonalCovariance>(covariance_); }

 private:
  const WalkBasis& basis() const { return *model_->basis; }
  double scale() const {
    return std::visit([](const auto& form) { return form.scale(); }, covariance_);
  }
  WalkFactor Factor() const {
    return std::visit([&](const auto& form) { return form.Factor(basis()); }, covariance_);
  }
  void Predict(Index steps) {
    std::visit([&](auto& form) { form.Predict(steps); }, covariance_);
  }

  CoupledCovariance& Couple() {
    if (const auto* diagonal = std::get_if<DiagonalCovariance>(&covariance_)) {
      covariance_ = CoupledCovariance(basis(), *diagonal);
    }
    return std::get<CoupledCovariance>(covariance_);
  }

  void TakeSteps(const FilterSteps& steps, const Context& context) {
    const ConstMatrixRef& series = steps.series;
    const bool other_noise = HasOtherNoise(basis(), steps);
    const Noise& noise = other_noise ? *steps.noise : basis().noise();
    Matrix offsets(basis().size(), 1 + kTrials);
    offsets << Vector::Zero(basis().size()), TrialErrors(basis().row_sums());
    if (model_->prior_mean.size() > 0) {
      offsets.col(0) = -Multiply(basis().measurement(), model_->prior_mean);
    }
    for (Index t = 0; t < series.rows();) {
      context.Report("filtering", static_cast<double>(t) / static_cast<double>(series.rows()));
      const Indices present = PresentObservations(series.row(t).transpose());
      if (present.empty()) {
        Predict(1);
        ++t;
        continue;
      }
      Matrix residuals = offsets - basis().signal() * weights_;
      auto* diagonal = std::get_if<DiagonalCovariance>(&covariance_);
      if (diagonal == nullptr || !diagonal->has_room() || other_noise || series.row(t).hasNaN()) {
        residuals.col(0) += series.row(t++);
        weights_ += Couple().Update(basis(), noise, present, residuals, context);
        continue;
      }
      const Index most = std::min(kBlockSteps, series.rows() - t);
      Index count = 1;
      while (count < most && !series.row(t + count).hasNaN()) ++count;
      const Matrix block = series.middleRows(t, count).transpose().colwise() + residuals.col(0);
      weights_ += diagonal->Update(basis(), block, residuals.rightCols(kTrials));
      t += count;
    }
  }

  Vector MeanValues(const Context& context) const {
    Vector mean = basis().prior().Apply(
        MultiplyTransposed(basis().measurement(), weights_.leftCols(1)), context);
    if (model_->prior_mean.size() > 0) mean += model_->prior_mean;
    CheckNoOverflow(mean);
    return mean;
  }

  // How much worse than the present operator the worst was that took a step.
  double PastShare() const {
    return worst_error_ > 0 ? worst_error_ / OperatorError(basis().projection()) : 1;
  }

  // The field errs by e = E ξ, and the data were fitted as if they erred by H e at every step. The
  // trials show what the gains have made of that.
  double MeanError(const Vector& mean) const {
    const Projection& projection = basis().projection();
    const Probes& probes = projection.probes();
    const Vector weights = weights_.col(0);
    if (weights.isZero(0)) return 0;
    const Vector field = ProbeErrors(probes.exact, projection.probe_error(), weights);
    const Matrix response = probes.exact.topRows(probes.spread) * weights_.rightCols(kTrials);
    const double amplification = RootMeanSquare(response.reshaped());
    // This shows the rounding of the product, and what the basis took out of H Q Hᵀ.
    Vector unexplained = Multiply(basis().measurement(), mean) - basis().signal() * weights;
    if (model_->prior_mean.size() > 0) {
      unexplained -= Multiply(basis().measurement(), model_->prior_mean);
    }
    const Vector& sums = basis().row_sums();
    unexplained = (sums.array() > 0).select(unexplained.cwiseQuotient(sums), 0);
    return kMeanMargin * (PastShare() * PropagateFieldError(field, probes.spread, amplification) +
                          (1 + amplification) * RootMeanSquare(unexplained));
  }

  // The error is a times that of an inversion with the gain Q Hᵀ D / a.
  double VarianceError(const Matrix& factor) const {
    if (factor.isZero(0)) return 0;
    const Projection& projection = basis().projection();
    Matrix gains;
    const auto gains_of = [&](const Matrix& exact) {
      return gains = factor * Matrix(factor.transpose() * exact) / scale();
    };
    const ErrorModel model(projection.probes(), projection.probe_error(),
                           projection.signal_covariance(), AllIndices(basis().size()),
                           basis().row_sums(), gains_of);
    // Diagonalizing moves each λ by about ε.
    const double of_basis =
        2 * kEpsilon * gains.cwiseProduct(basis().Dual(gains)).colwise().sum().maxCoeff();
    const double error =
        kVarianceMargin * scale() * (PastShare() * model.OfVariance().maxCoeff() + of_basis);
    if (is_diagonal()) return error;
    // Each update has rounded every row of the factor.
    const Matrix terms = projection.probes().exact * factor.rowwise().norm().asDiagonal();
    const double prior = scale() * basis().prior().exact().Diagonal().maxCoeff();
    const auto updates = static_cast<double>(std::get<CoupledCovariance>(covariance_).updates());
    return error + 4 * kEpsilon * std::sqrt(updates * prior) * terms.rowwise().norm().maxCoeff();
  }

  Downdate ToDowndate(const Context& context) const {
    Matrix factor = Factor().factor;
    if (factor.isZero(0)) factor.resize(basis().size(), 0);
    const Vector mean = MeanValues(context);
    return {model_,
            scale(),
            mean,
            MixedProduct(basis().prior(), basis().measurement(), factor, context),
            MeanError(mean),
            VarianceError(factor)};
  }

  std::shared_ptr<const WalkModel> model_;
  Form covariance_;
  /// ξ, and then what it would be if the data were each of the trial errors.
  Matrix weights_;
  double worst_error_;
};

std::shared_ptr<const WalkModel> Checked(WalkModel model) {
  const Index size = model.basis->prior().size();
  Require(model.prior_mean.size() == 0 || model.prior_mean.size() == size,
          "prior_mean: {} values; it must be one number or have one per unknown, {}",
          model.prior_mean.size(), size);
  RequireFinite("prior_mean", model.prior_mean);
  return std::make_shared<const WalkModel>(std::move(model));
}

}  // namespace

std::shared_ptr<const Filter> StartWalk(WalkModel model, double initial_scale) {
  Require(std::isfinite(initial_scale) && initial_scale >= 0,
          "initial_scale: {}; it must be finite and at least 0", initial_scale);
  const Index size = model.basis->size();
  return std::make_shared<const Walk>(Checked(std::move(model)),
                                      DiagonalCovariance(size, initial_scale),
                                      Matrix::Zero(size, 1 + kTrials), 0);
}

std::shared_ptr<const Filter> LoadWalk(Reader& reader, WalkModel model) {
  const auto shared = Checked(std::move(model));
  const WalkBasis& basis = *shared->basis;
  const auto form = reader.Read<WalkForm>();
  if (form == WalkForm::kDowndate) return std::make_shared<const Downdate>(reader, shared);
  RequireIntact(form == WalkForm::kDiagonal || form == WalkForm::kCoupled, "filter form");
  const auto past_error = reader.Read<double>();
  auto weights = reader.ReadMatrix<Matrix>();
  RequireIntact(HasShape(weights, basis.size(), 1 + kTrials), "filter mean");
  Walk::Form covariance = form == WalkForm::kDiagonal
                              ? Walk::Form(DiagonalCovariance(reader, basis))
                              : Walk::Form(CoupledCovariance(reader, basis));
  return std::make_shared<const Walk>(shared, std::move(covariance), std::move(weights),
                                      past_error);
}

double WalkAdvanceBytes(const WalkBasis& basis, const Filter& filter, const FilterSteps& steps,
                        const Context& context) {
  const auto rows = static_cast<double>(steps.series.cols());
  const auto* walk = dynamic_cast<const Walk*>(&filter);
  if (walk == nullptr || HasOtherMeasurement(basis, steps)) {
    // U twice over and the gain twice, Q Hᵀ, the errors and the exact rows that measure them.
    const auto rank = static_cast<double>(Downdate::PeakRank(filter.rank(), steps.series.cols()));
    const double first = walk != nullptr ? static_cast<double>(filter.rank()) : 0;
    return 8 * (static_cast<double>(basis.prior().size()) * (2 * rank + first + 2 * rows + 64) +
                4 * rank * rank + 6 * rows * rows) +
           basis.prior().WorkspaceBytes(std::max(basis.size(), steps.series.cols()),
                                        context.memory_limit);
  }
  const bool is_plain = walk->is_diagonal() && steps.noise == nullptr && !steps.series.hasNaN();
  return 8 * rows * (is_plain ? 3 * kBlockSteps : 10 * rows + 3 * kBlockSteps);
}

}  // namespace hcov
