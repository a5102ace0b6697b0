#include "core/inference/kalman/downdate.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/inference/error_model.h"
#include "core/inference/identifiability.h"
#include "core/inference/mean.h"

namespace hcov {
namespace {

// The share of the tolerance that one recompression may use.
constexpr double kTruncationShare = 1e-3;

// Recompressing costs more than a step, so it waits until U has grown by a quarter.
Index RankToRecompress(Index compressed_rank) { return compressed_rank + compressed_rank / 4 + 4; }

}  // namespace

Matrix MixedProduct(const Covariance& prior, const SparseMatrix& measurement, ConstMatrixRef mix,
                    const Context& context) {
  Matrix product = LargeMatrix(prior.size(), mix.cols());
  const auto copy = [&](IndexSpan rows, Index first, ConstRowMatrixRef tile) {
    for (Index j = 0; j < tile.cols(); ++j) {
      for (Index i = 0; i < tile.rows(); ++i) product(rows[i], first + j) = tile(i, j);
    }
  };
  prior.VisitProduct(measurement, mix, copy, context);
  return product;
}

// The H and R of some steps, and what all those steps need of Q.
struct Downdate::Survey {
  Survey(const Covariance& prior, const SparseMatrix& h, const Noise& r, const Context& context)
      : measurement(h),
        noise(r),
        probes(SampleProbes(prior.exact(), h, context)),
        cross(MixedProduct(prior, h, Matrix::Identity(h.rows(), h.rows()), context)),
        signal(Multiply(h, cross)),
        probe_error(cross(probes.unknowns, Eigen::all) - probes.exact),
        row_sums(AbsoluteRowSums(h)) {}

  const SparseMatrix& measurement;
  const Noise& noise;
  Probes probes;
  Matrix cross;   // Q Hᵀ
  Matrix signal;  // H Q Hᵀ
  Matrix probe_error;
  Vector row_sums;
};

Downdate::Downdate(std::shared_ptr<const WalkModel> model, double scale, Vector mean, Matrix factor,
                   double mean_error, double variance_error)
    : model_(std::move(model)),
      scale_(scale),
      mean_(std::move(mean)),
      factor_(std::move(factor)),
      variance_error_(variance_error),
      mean_errors_(mean_error * RandomSigns(mean_.size(), kTrials, 2)),
      dropped_(Matrix::Zero(mean_.size(), kTrials)) {}

Downdate::Downdate(Reader& reader, std::shared_ptr<const WalkModel> model)
    : model_(std::move(model)),
      scale_(reader.Read<double>()),
      mean_(reader.ReadMatrix<Vector>()),
      factor_(reader.ReadMatrix<Matrix>()),
      compressed_rank_(reader.Read<Index>()),
      updates_(reader.Read<Index>()),
      resolution_(reader.Read<double>()),
      field_error_(reader.Read<double>()),
      variance_error_(reader.Read<double>()),
      mean_errors_(reader.ReadMatrix<Matrix>()),
      dropped_(reader.ReadMatrix<Matrix>()) {
  const Index size = model_->basis->prior().size();
  RequireIntact(mean_.size() == size && factor_.rows() == size && updates_ >= 0 &&
                    IsWithin(0, compressed_rank_, factor_.cols()) &&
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
  writer.Write(variance_error_);
  writer.WriteMatrix(mean_errors_);
  writer.WriteMatrix(dropped_);
}

// However many the steps, U stays in the span of itself and Q Hᵀ.
Index Downdate::PeakRank(Index rank, Index rows) { return RankToRecompress(rank + rows) + rows; }

std::shared_ptr<const Filter> Downdate::Advance(const FilterSteps& steps,
                                                const Context& context) const {
  const WalkBasis& basis = *model_->basis;
  CheckWalkSteps(basis, steps);
  const Survey survey(basis.prior(),
                      steps.measurement != nullptr ? *steps.measurement : basis.measurement(),
                      steps.noise != nullptr ? *steps.noise : basis.noise(), context);
  const auto next = std::make_shared<Downdate>(*this);
  for (Index t = 0; t < steps.series.rows(); ++t) {
    context.Report("filtering", static_cast<double>(t) / static_cast<double>(steps.series.rows()));
    const Vector data = steps.series.row(t);
    const Indices present = PresentObservations(data);
    next->scale_ += 1;
    if (!present.empty()) next->Update(survey, data, present, context);
    if (next->rank() > RankToRecompress(next->compressed_rank_)) next->Recompress(context);
  }
  return next;
}

// With H P Hᵀ + R = L Lᵀ, U gains the columns P Hᵀ L⁻ᵀ, which are also the gain for L⁻¹ r.
void Downdate::Update(const Survey& survey, const Vector& data, const Indices& present,
                      const Context& context) {
  const Index count = std::ssize(present);
  const Matrix seen = Multiply(survey.measurement, factor_)(present, Eigen::all);
  Matrix predicted = scale_ * survey.signal(present, present);
  predicted.noalias() -= seen * seen.transpose();
  Matrix inverse = FactorInnovation(predicted, survey.noise, present, context);
  InvertLower(inverse);

  Matrix gain = MultiplyDense(factor_, -seen.transpose(), context);
  gain += scale_ * survey.cross(Eigen::all, present);
  gain = MultiplyDense(gain, inverse.transpose(), context);
  const Vector residual = data - Multiply(survey.measurement, mean_);
  const Vector whitened = inverse * Vector(residual(present));
  mean_.noalias() += gain * whitened;
  CheckNoOverflow(mean_);
  AddErrors(survey, present, inverse, gain, whitened);
  factor_.conservativeResize(Eigen::NoChange, factor_.cols() + count);
  factor_.rightCols(count) = gain;
  ++updates_;
}

// An error δP moves the mean by (I − K H) δP Hᵀ S⁻¹ r, and becomes (I − K H) δP (I − K H)ᵀ.
void Downdate::AddErrors(const Survey& survey, const Indices& present, const Matrix& inverse,
                         const Matrix& gain, const Vector& whitened) {
  const auto seen = [&](const Matrix& fields) -> Matrix {
    return Multiply(survey.measurement, fields)(present, Eigen::all);
  };
  const Vector row_sums = survey.row_sums(present);
  const Vector weights = inverse.transpose() * whitened;
  const Vector errors = ProbeErrors(survey.probes.exact(Eigen::all, present),
                                    survey.probe_error(Eigen::all, present), weights);
  field_error_ = std::hypot(field_error_, scale_ * RootMeanSquare(errors));

  const Matrix seen_dropped = seen(dropped_);
  mean_errors_.colwise() += Vector(dropped_ * (seen_dropped.transpose() * weights));
  const Matrix trials = TrialErrors(survey.row_sums)(present, Eigen::all);
  mean_errors_ -= gain * Matrix(inverse * Matrix(seen(mean_errors_) + field_error_ * trials));
  dropped_ -= gain * Matrix(inverse * seen_dropped);

  const ErrorModel model(
      survey.probes, survey.probe_error, survey.signal, present, row_sums,
      [&](const Matrix& /*exact*/) -> Matrix {
        return (Matrix(gain(survey.probes.unknowns, Eigen::all)) * inverse).transpose();
      });
  variance_error_ += scale_ * model.OfVariance().maxCoeff();
  resolution_ = std::min(resolution_, 1 / (inverse * row_sums.asDiagonal()).squaredNorm());
}

// U is turned to its principal axes. The smallest go for as long as no variance gains more than a
// share of what the answer, or the data, could notice.
void Downdate::Recompress(const Context& context) {
  Matrix axes = Matrix::Zero(rank(), rank());
  axes.selfadjointView<Eigen::Lower>().rankUpdate(factor_.transpose());
  const Vector sizes = DecomposeSymmetric(axes);
  factor_ = MultiplyDense(factor_, axes, context);
  const double variance = (PriorVariance() - factor_.rowwise().squaredNorm()).maxCoeff();
  const double allowed = kTruncationShare * model_->tolerance * std::min(variance, resolution_);
  const double rounding = 4 * kEpsilon * sizes.maxCoeff();
  Vector added = Vector::Zero(factor_.rows());
  Index count = 0;
  for (; count < rank(); ++count) {
    added += factor_.col(count).cwiseAbs2();
    if (added.maxCoeff() > allowed && sizes[count] > rounding) break;
  }
  dropped_ += factor_.leftCols(count) * RandomSigns(count, kTrials, updates_) / std::sqrt(kTrials);
  factor_ = factor_.rightCols(rank() - count).eval();
  compressed_rank_ = rank();
}

std::shared_ptr<const Filter> Downdate::Forecast(Index steps, const Context& /*context*/) const {
  CheckForecast(steps);
  const auto next = std::make_shared<Downdate>(*this);
  next->scale_ += static_cast<double>(steps);
  return next;
}

FilterField Downdate::Mean(const Context& /*context*/) const {
  const double error = field_error_ + kMeanMargin * RootMeanSquare(mean_errors_.reshaped()) +
                       kEpsilon * RootMeanSquare(mean_);
  return {mean_, Relative(error, Variation(mean_))};
}

FilterField Downdate::Variance(const Context& /*context*/) const {
  const Vector prior = PriorVariance();
  const double error = variance_error_ +
                       kVarianceMargin * dropped_.rowwise().squaredNorm().maxCoeff() +
                       kEpsilon * static_cast<double>(updates_) * prior.maxCoeff();
  return SubtractVariance(prior, factor_.rowwise().squaredNorm(), Vector::Zero(prior.size()),
                          error);
}

std::size_t Downdate::bytes() const {
  return BytesOf(mean_) + BytesOf(factor_) + BytesOf(mean_errors_) + BytesOf(dropped_);
}

}  // namespace hcov
