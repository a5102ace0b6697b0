#include "core/kalman/downdate.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/posterior/errors/error_model.h"
#include "core/posterior/mean.h"

namespace hcov {
namespace {

// The share of the tolerance that one recompression may use.
constexpr double kTruncationShare = 1e-3;

// Recompressing costs more than a step, so it waits until U has grown by a quarter.
Index RankToRecompress(Index compressed_rank) { return compressed_rank + compressed_rank / 4 + 4; }

double LargestOverSquare(const Vector& errors, const Vector& scales) {
  return (scales.array() > 0).select(errors.array() / scales.array().square(), 0).maxCoeff();
}

}  // namespace

Matrix MixedProduct(const Covariance& prior, const MeasurementMatrix& measurement,
                    ConstMatrixRef mix, const Context& context) {
  Matrix product = LargeMatrix(prior.size(), mix.cols());
  const auto copy = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    for (Index j = 0; j < tile.cols(); ++j) {
      for (Index i = 0; i < tile.rows(); ++i) product(rows[i], first + j) = tile(i, j);
    }
  };
  VisitProduct(prior, measurement, mix, mix.cols(), copy, context);
  return product;
}

// The H and R of some steps, and what all those steps need of Q.
struct Downdate::Survey {
  Survey(const WalkModel& model, const MeasurementMatrix& h, const Noise& r, const Context& context)
      : measurement(h), noise(r), reach(model.basis->prior().exact(), h, AllIndices(h.rows())) {
    const Matrix identity = Matrix::Identity(h.rows(), h.rows());
    cross = MixedProduct(model.basis->prior(), h, identity, context);
    signal = Multiply(h, cross);
    if (!model.initial) return;
    initial_cross = MixedProduct(model.initial->prior(), h, identity, context);
    initial_signal = Multiply(h, initial_cross);
  }

  MeasurementMatrix measurement;
  const Noise& noise;
  Reach reach;
  Matrix cross;          // Q Hᵀ
  Matrix signal;         // H Q Hᵀ
  Matrix initial_cross;  // The same for C, if there is one.
  Matrix initial_signal;
};

Downdate::Downdate(std::shared_ptr<const WalkModel> model, double scale, Vector mean, Matrix factor,
                   double mean_error, const Matrix& responses, const Vector& variance_errors)
    : model_(std::move(model)),
      scale_(scale),
      mean_(std::move(mean)),
      factor_(std::move(factor)),
      dropped_(Matrix::Zero(mean_.size(), kTrials)) {
  const Vector scales = Scales();
  variance_errors_ = LargestOverSquare(variance_errors, scales) * scales.cwiseAbs2();
  // An error is rough where it arises, and as smooth as the field once a gain has amplified it.
  mean_errors_ = responses + scales.asDiagonal() * RandomSigns(mean_.size(), kTrials, 2);
  if (mean_error > 0) mean_errors_ /= RootMeanSquare(mean_errors_.reshaped());
  mean_errors_ *= mean_error;
}

Downdate::Downdate(Reader& reader, const WalkHeader& header, std::shared_ptr<const WalkModel> model)
    : model_(std::move(model)),
      scale_(reader.Read<double>()),
      mean_(reader.ReadMatrix<Vector>()),
      factor_(reader.ReadMatrix<Matrix>()),
      compressed_rank_(reader.Read<Index>()),
      updates_(reader.Read<Index>()),
      resolution_(reader.Read<double>()),
      field_error_(reader.Read<double>()),
      unit_error_(header.version == 1 ? field_error_ : reader.Read<double>()),
      variance_errors_(header.version == 1 ? Vector(reader.Read<double>() * Scales().cwiseAbs2())
                                           : reader.ReadMatrix<Vector>()),
      mean_errors_(reader.ReadMatrix<Matrix>()),
      dropped_(reader.ReadMatrix<Matrix>()) {
  const Index size = model_->basis->prior().size();
  RequireIntact(mean_.size() == size && factor_.rows() == size && updates_ >= 0 &&
                    IsWithin(0, compressed_rank_, factor_.cols()) &&
                    variance_errors_.size() == mean_.size() &&
                    HasShape(mean_errors_, size, kTrials) && HasShape(dropped_, size, kTrials),
                "filter downdate");
}

void Downdate::Save(Writer& writer) const {
  WriteWalkHeader(*model_, WalkForm::kDowndate, writer);
  writer.Write(scale_);
  writer.WriteMatrix(mean_);
  writer.WriteMatrix(factor_);
  writer.Write(compressed_rank_);
  writer.Write(updates_);
  writer.Write(resolution_);
  writer.Write(field_error_);
  writer.Write(unit_error_);
  writer.WriteMatrix(variance_errors_);
  writer.WriteMatrix(mean_errors_);
  writer.WriteMatrix(dropped_);
}

// However many the steps, U stays in the span of itself and Q Hᵀ.
Index Downdate::PeakRank(Index rank, Index rows) { return RankToRecompress(rank + rows) + rows; }

std::shared_ptr<const Filter> Downdate::Advance(const FilterSteps& steps,
                                                const Context& context) const {
  const WalkBasis& basis = *model_->basis;
  CheckWalkSteps(basis, steps);
  if (steps.measurement != nullptr) ColumnWeights(*steps.measurement, mean_.size());
  const Survey survey(*model_,
                      steps.measurement != nullptr ? *steps.measurement : basis.measurement(),
                      steps.noise != nullptr ? *steps.noise : basis.noise(), context);
  const auto next = std::make_shared<Downdate>(*this);
  for (Index t = 0; t < steps.series.rows(); ++t) {
    context.Report("filtering", static_cast<double>(t) / static_cast<double>(steps.series.rows()));
    next->scale_ += steps.Interval(t);
    next->Force(steps.Forcing(t, model_->forcing));
    next->Update(survey, steps.Slice(t, 1, steps.log), context);
    if (next->rank() > RankToRecompress(next->compressed_rank_)) next->Recompress(context);
  }
  return next;
}

void Downdate::Force(const Vector& change) {
  if (change.size() > 0) mean_ += change;
}

// With H P Hᵀ + R = L Lᵀ, U gains the columns P Hᵀ L⁻ᵀ, which are also the gain for L⁻¹ r.
void Downdate::Update(const Survey& survey, const FilterSteps& step, const Context& context) {
  const Indices present = ObservedAt(step.series, 0);
  if (present.empty()) return;
  const Index count = std::ssize(present);
  const Matrix seen = Multiply(survey.measurement, factor_)(present, Eigen::all);
  Matrix predicted = scale_ * survey.signal(present, present);
  if (model_->initial) predicted += survey.initial_signal(present, present);
  predicted.noalias() -= seen * seen.transpose();
  Matrix inverse = FactorInnovation(predicted, survey.noise, present, context);
  const Vector residual =
      Vector(step.series.row(0).transpose() - Multiply(survey.measurement, mean_))(present);
  if (step.log != nullptr) step.log->Add(step.first_row, present, residual, inverse);
  InvertLower(inverse, context);

  Matrix gain = MultiplyDense(factor_, -seen.transpose(), context);
  gain += scale_ * survey.cross(Eigen::all, present);
  if (model_->initial) gain += survey.initial_cross(Eigen::all, present);
  gain = MultiplyDense(gain, inverse.transpose(), context);
  const Vector whitened = inverse * residual;
  mean_.noalias() += gain * whitened;
  CheckNoOverflow(mean_);
  if (!gain.isZero(0)) AddErrors(survey, present, inverse, gain, whitened, context);
  factor_.conservativeResize(Eigen::NoChange, factor_.cols() + count);
  factor_.rightCols(count) = gain;
  ++updates_;
}

// An error δP moves the mean by (I − K H) δP Hᵀ S⁻¹ r, and becomes (I − K H) δP (I − K H)ᵀ.
void Downdate::AddErrors(const Survey& survey, const Indices& present, const Matrix& inverse,
                         const Matrix& gain, const Vector& whitened, const Context& context) {
  const Covariance& prior = model_->basis->prior();
  const MeasurementMatrix& h = survey.measurement;
  const Reach& reach = survey.reach;
  // C counts as the multiple of Q that the data take it for.
  const double of_initial = survey.initial_signal.trace() / survey.signal.trace();
  const double scale = scale_ + (std::isnormal(of_initial) ? of_initial : 0);
  const auto seen = [&](const Matrix& fields) -> Matrix {
    return Multiply(h, fields)(present, Eigen::all);
  };
  // L⁻ᵀ x, with a row per row of H.
  const auto weights_of = [&](const Matrix& x) {
    Matrix weights = Matrix::Zero(h.rows(), x.cols());
    weights(present, Eigen::all) = inverse.transpose() * x;
    return weights;
  };
  const Matrix trials = inverse * Matrix(reach.Trials(kTrials)(present, Eigen::all));
  const Matrix responses = gain * trials;
  const Matrix trial_weights = weights_of(trials);
  const Probes probes(prior.exact(), h, reach, trial_weights, responses);
  const Vector priors = PriorVariance();
  const Vector left = priors - factor_.rowwise().squaredNorm() - gain.rowwise().squaredNorm();
  const Vector exposures = scale * reach.entry / kTrials * responses.rowwise().squaredNorm();
  Indices unknowns = ChooseVariancesToCheck(left, priors, exposures, kCheckedVariances);
  unknowns.insert(unknowns.end(), probes.unknowns().begin(), probes.unknowns().end());
  Matrix all_errors = survey.cross(unknowns, Eigen::all) -
                      ExactCrossCovariance(prior.exact(), unknowns, h, context);
  if (model_->initial) {
    all_errors = scale_ * all_errors + survey.initial_cross(unknowns, Eigen::all) -
                 ExactCrossCovariance(model_->initial->prior().exact(), unknowns, h, context);
    if (scale > 0) all_errors /= scale;
  }
  const auto row_errors = all_errors.bottomRows(std::ssize(probes.unknowns()));

  const Vector weights = weights_of(whitened);
  const Vector errors =
      (row_errors * weights).cwiseAbs() +
      kEpsilon * (survey.cross(probes.unknowns(), Eigen::all) * weights.asDiagonal())
                     .rowwise()
                     .stableNorm();
  const Vector emphasis = trial_weights.rowwise().stableNorm();
  field_error_ = std::hypot(field_error_, scale * probes.InField(errors));
  unit_error_ = std::hypot(unit_error_, scale * probes.UnderRows(errors, weights, emphasis, reach));
  const Matrix seen_dropped = seen(dropped_);
  mean_errors_.colwise() +=
      Vector(dropped_ * (seen_dropped.transpose() * Vector(weights(present))));
  mean_errors_ -= gain * Matrix(inverse * seen(mean_errors_)) + unit_error_ * responses;
  dropped_ -= gain * Matrix(inverse * seen_dropped);

  const Matrix gains = weights_of(gain(unknowns, Eigen::all).transpose());
  const Vector of_rows = 2 * kWorstToSampled * (all_errors * gains).diagonal().cwiseAbs();
  const Vector of_data = probes.under_rows().ThroughData(
                             row_errors.bottomRows(row_errors.rows() - probes.in_field()) * gains,
                             gains, reach.For(prior)) +
                         gains.cwiseAbs2().transpose() * RoundingOfRows(survey.signal) +
                         reach.Rounding(gains);
  // Earlier errors shrink with the standard deviation. Those of the data go with the gain's square.
  const Vector taken = gain.rowwise().squaredNorm();
  const Eigen::ArrayXd after = left.array().max(kEpsilon * priors.array());
  variance_errors_.array() *= (after > 0).select(after / (after + taken.array()), 0).sqrt();
  const Vector scales = Scales();
  variance_errors_ += scale * LargestOverSquare(of_rows, scales(unknowns)) * scales.cwiseAbs2();
  if (const double exposure = exposures(unknowns).sum(); exposure > 0) {
    variance_errors_ += kVarianceMargin * scale * of_data.sum() / exposure * exposures;
  }
  resolution_ =
      std::min(resolution_, 1 / (inverse * Vector(reach.sums(present)).asDiagonal()).squaredNorm());
}

// U is turned to its principal axes, in units of the scales. The smallest go for as long as no
// variance gains more than a share of what its own tolerance, or the data, could notice.
void Downdate::Recompress(const Context& context) {
  const Vector scales = Scales();
  // Where Q has no variance, C may have some.
  const Vector units = (scales.array() > 0).select(scales, 1);
  const Vector priors = PriorVariance();
  const Vector variances = priors - factor_.rowwise().squaredNorm();
  factor_.array().colwise() /= units.array();
  Matrix axes = Matrix::Zero(rank(), rank());
  axes.selfadjointView<Eigen::Lower>().rankUpdate(factor_.transpose());
  const Vector sizes = DecomposeSymmetric(axes, context);
  factor_ = MultiplyDense(factor_, axes, context);
  factor_.array().colwise() *= units.array();

  const double tolerance = model_->tolerance;
  const double largest = variances.maxCoeff();
  Vector room(priors.size());
  for (Index i = 0; i < room.size(); ++i) {
    room[i] = kTruncationShare *
              std::min(AllowedVarianceError(priors[i], variances[i], tolerance),
                       tolerance * std::min(largest, resolution_ * scales[i] * scales[i]));
  }
  const double rounding = 4 * kEpsilon * sizes.maxCoeff();
  Index count = 0;
  for (; count < rank(); ++count) {
    room -= factor_.col(count).cwiseAbs2();
    if (room.minCoeff() < 0 && sizes[count] > rounding) break;
  }
  dropped_ += factor_.leftCols(count) * RandomSigns(count, kTrials, updates_) / std::sqrt(kTrials);
  factor_ = factor_.rightCols(rank() - count).eval();
  compressed_rank_ = rank();
}

std::shared_ptr<const Filter> Downdate::Forecast(Index steps, const Context& /*context*/) const {
  CheckForecast(steps);
  const auto next = std::make_shared<Downdate>(*this);
  next->scale_ += static_cast<double>(steps);
  next->Force(static_cast<double>(steps) * model_->forcing);
  return next;
}

FilterField Downdate::Mean(const Context& /*context*/) const {
  const double error = field_error_ + kMeanMargin * RootMeanSquare(mean_errors_.reshaped()) +
                       kEpsilon * RootMeanSquare(mean_);
  return {mean_, Relative(error, Variation(mean_, model_->prior_mean))};
}

FilterField Downdate::Variance(const Context& /*context*/) const {
  const Vector prior = PriorVariance();
  const Vector errors = variance_errors_ + kVarianceMargin * dropped_.rowwise().squaredNorm() +
                        kEpsilon * static_cast<double>(updates_) * prior;
  Vector variance = factor_.rowwise().squaredNorm();
  const double error =
      SubtractVariance(prior, variance, Vector::Zero(prior.size()), errors, model_->tolerance);
  return {std::move(variance), error};
}

// A total is taken to err by the same share of its prior variance as the worst unknown.
Moments Downdate::Totals(Totalling& totalling, bool checks, const Context& context) const {
  const SparseMatrix& a = totalling.matrix();
  const Vector prior = model_->PriorVariance(scale_, totalling, context);
  const Vector errors = LargestOverSquare(variance_errors_, PriorVariance().cwiseSqrt()) * prior +
                        kVarianceMargin * Multiply(a, dropped_).rowwise().squaredNorm();
  return TotalsOf(*this, totalling, Multiply(a, mean_), prior,
                  prior - Multiply(a, factor_).rowwise().squaredNorm(), errors, checks, context);
}

std::size_t Downdate::bytes() const {
  return BytesOf(variance_errors_) + BytesOf(mean_) + BytesOf(factor_) + BytesOf(mean_errors_) +
         BytesOf(dropped_);
}

}  // namespace hcov
