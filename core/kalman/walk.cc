#include "core/kalman/walk.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/base/validate.h"
#include "core/kalman/walk_state.h"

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

std::shared_ptr<const WalkModel> Checked(WalkModel model) {
  const Index size = model.basis->prior().size();
  RequireIn("prior_mean", model.prior_mean.size() == 0 || model.prior_mean.size() == size,
            "{} values; it must be one number or have one per unknown, {}", model.prior_mean.size(),
            size);
  RequireFinite("prior_mean", model.prior_mean);
  return std::make_shared<const WalkModel>(std::move(model));
}

// An empty one stands for zero.
Vector Sum(const Vector& a, const Vector& b) {
  if (a.size() == 0 || b.size() == 0) return a.size() > 0 ? a : b;
  return a + b;
}

}  // namespace

Walk::Walk(std::shared_ptr<const WalkModel> model, Form covariance, Matrix weights,
           double past_error, const Vector& forced)
    : model_(std::move(model)),
      covariance_(std::move(covariance)),
      weights_(std::move(weights)),
      worst_error_(std::max(past_error, model_->OperatorError())),
      forced_(std::make_shared<const Vector>(forced)) {}

Filter::State Walk::Advance(const FilterSteps& steps, const Context& context) const {
  CheckWalkSteps(basis(), steps);
  const bool has_data = !steps.series.array().isNaN().all();
  if (has_data && HasOtherMeasurement(basis(), steps)) {
    return ToDowndate(context).Advance(steps, context);
  }
  const auto next = std::make_shared<Walk>(*this);
  if (has_data) {
    next->TakeSteps(steps, context);
    CheckNoOverflow(next->weights_);
    return next;
  }
  for (Index t = 0; t < steps.size(); ++t) {
    next->Predict(1, steps.Interval(t));
    next->Force(steps.Forcing(t, model_->forcing));
  }
  return next;
}

Filter::State Walk::Forecast(Index steps, const Context& /*context*/) const {
  CheckForecast(steps);
  const auto next = std::make_shared<Walk>(*this);
  next->Predict(steps, 1);
  next->Force(static_cast<double>(steps) * model_->forcing);
  return next;
}

Filter::State Walk::Smoothed(const Hindsight& later, const Context& /*context*/) const {
  const auto next = std::make_shared<Walk>(*this);
  if (later[0].pull.size() == 0) return next;
  next->is_smoothed_ = true;
  next->weights_ +=
      std::visit([&](auto& form) { return form.Smooth(basis(), later[0]); }, next->covariance_);
  return next;
}

std::size_t Walk::bytes() const {
  return BytesOf(weights_) + BytesOf(*forced_) +
         std::visit([](const auto& form) { return form.bytes(); }, covariance_);
}

void Walk::Save(Writer& writer) const {
  WriteWalkHeader(*model_, is_diagonal() ? WalkForm::kDiagonal : WalkForm::kCoupled, writer);
  writer.Write(worst_error_);
  writer.WriteMatrix(weights_);
  writer.WriteMatrix(*forced_);
  std::visit([&](const auto& form) { form.Save(basis(), writer); }, covariance_);
}

double Walk::scale() const {
  return std::visit([](const auto& form) { return form.scale(); }, covariance_);
}

WalkFactor Walk::Factor() const {
  return std::visit([&](const auto& form) { return form.Factor(basis()); }, covariance_);
}

Vector Walk::Known() const { return Sum(model_->prior_mean, *forced_); }

void Walk::Predict(Index steps, double interval) {
  std::visit([&](auto& form) { form.Predict(steps, interval); }, covariance_);
}

void Walk::Force(const Vector& change) {
  if (change.size() > 0) forced_ = std::make_shared<const Vector>(Sum(*forced_, change));
}

CoupledCovariance& Walk::Couple() {
  if (const auto* diagonal = std::get_if<DiagonalCovariance>(&covariance_)) {
    covariance_ = CoupledCovariance(basis(), *diagonal);
  }
  return std::get<CoupledCovariance>(covariance_);
}

Matrix Walk::Unexplained(const FilterSteps& steps) {
  const auto seen = [&](const Vector& field) -> Vector {
    if (field.size() == 0) return Vector::Zero(basis().size());
    return Multiply(basis().measurement(), field);
  };
  Matrix data = steps.series.transpose();
  Vector known = seen(Known());
  Vector change;
  const bool varies = steps.forcing.size() > 1;
  for (Index t = 0; t < steps.size(); ++t) {
    if (t == 0 || varies) {
      const Vector& forcing = steps.Forcing(t, model_->forcing);
      change = seen(forcing);
      Force(static_cast<double>(varies ? 1 : steps.size()) * forcing);
    }
    known += change;
    data.col(t) -= known;
  }
  CheckNoOverflow(known);
  return data;
}

void Walk::TakeSteps(const FilterSteps& steps, const Context& context) {
  const bool other_noise = HasOtherNoise(basis(), steps);
  const Noise& noise = other_noise ? *steps.noise : basis().noise();
  Matrix offsets(basis().size(), 1 + kTrials);
  offsets << Vector::Zero(basis().size()), basis().errors().reach().Trials(kTrials);
  for (Index t = 0; t < steps.size();) {
    context.Report("filtering", static_cast<double>(t) / static_cast<double>(steps.size()));
    const auto* diagonal = std::get_if<DiagonalCovariance>(&covariance_);
    const bool is_plain = diagonal != nullptr && diagonal->has_room() && !other_noise &&
                          !steps.series.row(t).hasNaN();
    const Index most = is_plain ? std::min(kBlockSteps, steps.size() - t) : 1;
    Index count = 1;
    while (count < most && !steps.series.row(t + count).hasNaN()) ++count;
    const FilterSteps some = steps.Slice(t, count, steps.log);
    const Matrix data = Unexplained(some);
    t += count;
    if (some.series.array().isNaN().all()) {
      Predict(1, some.Interval(0));
      continue;
    }
    // C would take up an error that never changes, whereas that of Q Hᵀ ξ changes with ξ.
    const bool flips = model_->initial && Couple().updates() == 0;
    Matrix residuals = (flips ? -1 : 1) * offsets - model_->Seen(weights_);
    if (is_plain) {
      weights_ += std::get<DiagonalCovariance>(covariance_)
                      .Update(basis(), some, data.colwise() + residuals.col(0),
                              residuals.rightCols(kTrials));
    } else {
      residuals.col(0) += data;
      weights_ += Couple().Update(*model_, noise, some, residuals, context);
    }
  }
}

Downdate Walk::ToDowndate(const Context& context) const {
  Matrix factor = Factor().factor;
  if (factor.isZero(0)) factor.resize(factor.rows(), 0);
  auto [mean, mean_error] = MeanFrom(Deviations(context), context);
  const auto product = [&](Index j) {
    return MixedProduct(model_->source(j).prior(), basis().measurement(),
                        model_->BlockOf(factor, j), context);
  };
  Matrix root = product(0);
  if (model_->initial) root += product(1);
  const Vector errors = VarianceErrors(factor, root.rowwise().squaredNorm(), context);
  const Matrix responses = model_->Fields(weights_.rightCols(kTrials), context);
  return {model_, scale(), std::move(mean), std::move(root), mean_error, responses, errors};
}

std::shared_ptr<const Filter> StartWalk(WalkModel model, double initial_scale) {
  RequireIn("initial_scale", std::isfinite(initial_scale) && initial_scale >= 0,
            "{}; it must be finite and at least 0", initial_scale);
  const auto shared = Checked(std::move(model));
  const Index size = shared->basis->size();
  Walk::Form covariance =
      shared->initial || shared->is_coupled
          ? Walk::Form(CoupledCovariance(*shared, initial_scale))
          : Walk::Form(DiagonalCovariance(size, initial_scale, shared->is_kept));
  return std::make_shared<const Walk>(shared, std::move(covariance),
                                      Matrix::Zero(shared->sources() * size, 1 + kTrials), 0,
                                      Vector());
}

std::shared_ptr<const Filter> LoadWalk(Reader& reader, const WalkHeader& header, WalkModel model) {
  const auto shared = Checked(std::move(model));
  const WalkBasis& basis = *shared->basis;
  const auto form = reader.Read<WalkForm>();
  if (form == WalkForm::kDowndate) return std::make_shared<const Downdate>(reader, header, shared);
  RequireIntact((form == WalkForm::kDiagonal && !shared->initial) || form == WalkForm::kCoupled,
                "filter form");
  auto past_error = reader.Read<double>();
  // Of the operators behind a version 1 state, only the tolerance that they met is of use.
  if (header.version == 1) {
    past_error = ErrsByRoundingAlone(basis.prior()) ? 0 : header.operator_tolerance;
  }
  auto weights = reader.ReadMatrix<Matrix>();
  const Vector forced = header.version < 3 ? Vector() : reader.ReadMatrix<Vector>();
  RequireIntact(HasShape(weights, shared->sources() * basis.size(), 1 + kTrials) &&
                    (forced.size() == 0 || forced.size() == basis.prior().size()),
                "filter mean");
  Walk::Form covariance = form == WalkForm::kDiagonal
                              ? Walk::Form(DiagonalCovariance(reader, header, basis))
                              : Walk::Form(CoupledCovariance(reader, *shared));
  return std::make_shared<const Walk>(shared, std::move(covariance), std::move(weights), past_error,
                                      forced);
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
  const bool is_plain = walk->is_diagonal() && steps.noise == nullptr && !steps.HasGaps();
  const auto rank = static_cast<double>(walk->rank());
  return 8 * rank * ((is_plain ? 0 : 10 * rank) + 6 * kBlockSteps);
}

}  // namespace hcov
