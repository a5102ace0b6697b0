#include "core/kalman/walk.h"

#include <algorithm>
#include <cmath>
#include <utility>
#include <variant>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/kalman/downdate.h"
#include "core/kalman/walk_covariance.h"
#include "core/posterior/errors/error_model.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

// Steps whose data one product turns to the basis.
constexpr Index kBlockSteps = 256;

bool HasOtherMeasurement(const WalkBasis& basis, const FilterSteps& steps) {
  return steps.measurement != nullptr && !basis.measurement().Equals(*steps.measurement);
}

bool HasOtherNoise(const WalkBasis& basis, const FilterSteps& steps) {
  const Noise& own = basis.noise();
  const Noise* other = steps.noise;
  if (other == nullptr) return false;
  const Indices rows = AllIndices(basis.size());
  return other->Variances(basis.size()) != own.Variances(basis.size()) ||
         ((other->is_correlated() || own.is_correlated()) && other->Block(rows) != own.Block(rows));
}

double OperatorError(const Covariance& prior) { return prior.accuracy().relative + kEpsilon; }

// A walk whose H has never changed.
class Walk final : public Filter {
 public:
  using Form = std::variant<DiagonalCovariance, CoupledCovariance>;

  Walk(std::shared_ptr<const WalkModel> model, Form covariance, Matrix weights, double past_error)
      : model_(std::move(model)),
        covariance_(std::move(covariance)),
        weights_(std::move(weights)),
        worst_error_(std::max(past_error, OperatorError(basis().prior()))) {}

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
    auto [mean, error] = MeanWithError(context);
    error = Relative(error, Variation(mean, model_->prior_mean));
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
      VisitProduct(prior, basis().measurement(), root.factor, root.factor.cols(), add, context);
    return SubtractVariance(scale() * prior.exact().Diagonal(), explained, least,
                            VarianceErrors(root.factor, explained, context), model_->tolerance);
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
    offsets << Vector::Zero(basis().size()), basis().errors().reach().Trials(kTrials);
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

  // How much worse than the present operator the worst was that took a step.
  double PastShare() const { return worst_error_ / OperatorError(basis().prior()); }

  // The mean and its root mean square error.
  std::pair<Vector, double> MeanWithError(const Context& context) const {
    const Vector deviation = basis().prior().Apply(
        MultiplyTransposed(basis().measurement(), weights_.leftCols(1)), context);
    Vector mean = model_->prior_mean.size() > 0 ? deviation + model_->prior_mean : deviation;
    CheckNoOverflow(mean);
    const double allowed = model_->tolerance * Variation(mean, model_->prior_mean);
    return {std::move(mean), MeanError(deviation, allowed, context)};
  }

  // The field errs by e = E Hᵀ ξ, and the data were fitted as if they erred by H e at every step.
  // The trials show what the gains have made of that.
  double MeanError(const Vector& deviation, double allowed, const Context& context) const {
    const Vector weights = weights_.col(0);
    if (weights.isZero(0)) return 0;
    const ErrorModel& model = basis().errors();
    const Probes& probes = model.probes();
    const Reach& reach = model.reach();
    const Vector errors = deviation(probes.unknowns()) - model.exact() * weights;
    const double in_field = probes.ErrorInField(errors, weights, reach);
    const double amplification = probes.InField(model.exact() * weights_.rightCols(kTrials));
    const Vector emphasis = weights_.rightCols(kTrials).rowwise().stableNorm();
    const Vector fitted = basis().signal() * weights;
    const auto through_data = [&](const Vector& predicted) {
      return amplification * reach.UnitError(predicted - fitted, emphasis);
    };
    const auto under_rows = [&](const Vector& unseen, const Vector& per_row) {
      return amplification * reach.UnitError(per_row, emphasis) *
             probes.UnderRows(unseen, weights, emphasis, reach);
    };
    // The first term shows the rounding of the product, and what the basis took out of H Q Hᵀ.
    const double sampled =
        kMeanMargin * (through_data(Multiply(basis().measurement(), deviation)) +
                       PastShare() * (in_field + under_rows(errors, reach.For(basis().prior()))));
    if (sampled <= kTrustedShare * allowed) return sampled;
    const auto exact =
        ExactSignal(basis().prior().exact(), basis().measurement(), weights, context);
    if (!exact) return sampled;
    return kMeanMargin * PastShare() *
           (in_field + through_data(*exact) + under_rows(0 * errors, reach.norms));
  }

  // The errors are a times those of an inversion with the gain Q Hᵀ D / a. Most unknowns are not
  // checked, and have none.
  Vector VarianceErrors(const Matrix& factor, const Vector& explained,
                        const Context& context) const {
    const Vector priors = basis().prior().exact().Diagonal();
    Vector errors = Vector::Zero(priors.size());
    if (factor.isZero(0)) return errors;
    Vector terms;
    const auto solve = [&](const Indices& /*unknowns*/, const Matrix& cross) -> Gains {
      const Matrix roots = factor.transpose() * cross;
      terms = (factor.cwiseAbs2().transpose() * cross.cwiseAbs2())
                  .cwiseProduct(roots.cwiseAbs2())
                  .colwise()
                  .sum()
                  .cwiseSqrt();
      return {factor * roots / scale(), roots.colwise().squaredNorm() / scale()};
    };
    const ErrorModel::Checked checked =
        basis().errors().CheckVariances(priors - explained / scale(), priors, explained / scale(),
                                        solve, model_->tolerance / PastShare(), context);
    // Diagonalizing moves each λ by about ε, and takes out any negative part.
    const Matrix& gains = checked.gains;
    const Matrix removed =
        basis().signal() * gains - basis().projection().signal_covariance() * gains;
    const Vector of_basis =
        gains.cwiseProduct(2 * kEpsilon * basis().Dual(gains) + removed).colwise().sum().cwiseAbs();
    errors(checked.unknowns) =
        scale() * (PastShare() * checked.errors + kVarianceMargin * of_basis);
    if (is_diagonal()) return errors;
    // Each update has rounded every entry of the factor, by a share of its own size.
    const auto updates = static_cast<double>(std::get<CoupledCovariance>(covariance_).updates());
    errors(checked.unknowns) += 2 * kWorstToSampled * kEpsilon * std::sqrt(updates) * terms;
    return errors;
  }

  Downdate ToDowndate(const Context& context) const {
    Matrix factor = Factor().factor;
    if (factor.isZero(0)) factor.resize(basis().size(), 0);
    auto [mean, mean_error] = MeanWithError(context);
    Matrix root = MixedProduct(basis().prior(), basis().measurement(), factor, context);
    const Vector errors = VarianceErrors(factor, root.rowwise().squaredNorm(), context);
    const Matrix responses = basis().prior().Apply(
        MultiplyTransposed(basis().measurement(), weights_.rightCols(kTrials)), context);
    return {model_, scale(), std::move(mean), std::move(root), mean_error, responses, errors};
  }

  std::shared_ptr<const WalkModel> model_;
  Form covariance_;
  /// ξ, and then what it would be if the data were each of the trial errors.
  Matrix weights_;
  double worst_error_;
};

std::shared_ptr<const WalkModel> Checked(WalkModel model) {
  const Index size = model.basis->prior().size();
  RequireIn("prior_mean", model.prior_mean.size() == 0 || model.prior_mean.size() == size,
            "{} values; it must be one number or have one per unknown, {}", model.prior_mean.size(),
            size);
  RequireFinite("prior_mean", model.prior_mean);
  return std::make_shared<const WalkModel>(std::move(model));
}

}  // namespace

std::shared_ptr<const Filter> StartWalk(WalkModel model, double initial_scale) {
  RequireIn("initial_scale", std::isfinite(initial_scale) && initial_scale >= 0,
            "{}; it must be finite and at least 0", initial_scale);
  const Index size = model.basis->size();
  return std::make_shared<const Walk>(Checked(std::move(model)),
                                      DiagonalCovariance(size, initial_scale),
                                      Matrix::Zero(size, 1 + kTrials), 0);
}

std::shared_ptr<const Filter> LoadWalk(Reader& reader, const WalkHeader& header, WalkModel model) {
  const auto shared = Checked(std::move(model));
  const WalkBasis& basis = *shared->basis;
  const auto form = reader.Read<WalkForm>();
  if (form == WalkForm::kDowndate) return std::make_shared<const Downdate>(reader, header, shared);
  RequireIntact(form == WalkForm::kDiagonal || form == WalkForm::kCoupled, "filter form");
  auto past_error = reader.Read<double>();
  // Of the operators behind a version 1 state, only the tolerance that they met is of use.
  if (header.version == 1) {
    past_error = ErrsByRoundingAlone(basis.prior()) ? 0 : header.operator_tolerance;
  }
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
