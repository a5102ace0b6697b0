#include "core/posterior/system/matrix_free_system.h"

#include "core/base/archive.h"
#include "core/base/error.h"
#include "core/posterior/mean.h"
#include "core/posterior/system/identifiability.h"
#include "core/posterior/system/seen_drift.h"
#include "core/solver/krylov.h"

namespace hcov {
namespace {

constexpr int kMostSteps = 3000;
// The preconditioner's eigenvalues must not span more than rounding can resolve.
constexpr double kWidestSpan = 1e13;
constexpr Index kMostRank = 2048;

// D^(−1/2), where D is R plus what the inducing unknowns leave, taken as white.
Vector RowScales(const Vector& variances, const Vector& row_sums, const Reach& reach,
                 const Indices& present, const InducedSignal& signal) {
  const double least = signal.variance * static_cast<double>(present.size()) / kWidestSpan;
  Vector scales = Vector::Zero(variances.size());
  for (const Index j : present) {
    CheckRowVaries(variances[j] > 0 || row_sums[j] > 0, j);
    const double size = std::max(variances[j] + signal.variance_left * std::pow(reach.norms[j], 2),
                                 least * std::pow(reach.sums[j], 2));
    scales[j] = size > 0 ? 1 / std::sqrt(size) : 1 / row_sums[j];
  }
  return scales;
}

SparseMatrix InverseRoot(const Noise& noise, const Vector& row_scales, const Links& links,
                         const Context& context) {
  const Index rows = row_scales.size();
  if (links.empty()) return ScaleColumns(Selection(AllIndices(rows), rows), row_scales);
  std::vector<bool> used(rows);
  for (Index j = 0; j < rows; ++j) used[j] = row_scales[j] > 0;
  const auto block = [&](const Indices& near) {
    Matrix sum = noise.Block(near);
    sum.diagonal() = Vector(row_scales(near)).cwiseAbs2().cwiseInverse();
    return sum;
  };
  return DecorrelateByLinks(block, links, used, context);
}

}  // namespace

WhitenedSurvey::WhitenedSurvey(std::shared_ptr<const MeasurementMatrix> h, Noise r, Drift x,
                               Indices rows)
    : measurement(std::move(h)),
      noise(std::move(r)),
      drift(std::move(x)),
      present(std::move(rows)) {
  CheckSurvey(*measurement, noise, drift, present);
  const Matrix seen_by_present = Multiply(*measurement, drift.basis())(present, Eigen::all);
  row_sums.setZero(measurement->rows());
  row_sums(present) = AbsoluteRowSums(*measurement)(present);
  CheckDriftIsSeen(drift, seen_by_present, row_sums(present));
  seen.setZero(measurement->rows(), drift.terms());
  seen(present, Eigen::all) = seen_by_present;
}

WhitenedSurvey::WhitenedSurvey(const Entries& exact, std::shared_ptr<const MeasurementMatrix> h,
                               Noise r, Drift x, Indices rows, Index most_rank,
                               const Context& context, const Links& links)
    : WhitenedSurvey(std::move(h), std::move(r), std::move(x), std::move(rows)) {
  ColumnWeights(*measurement, exact.size());
  reach = Reach(exact, *measurement, present);
  InducedSignal signal =
      InduceSignal(exact, *measurement, reach.sums, drift.basis(), Precision(), most_rank, context);
  // The largest eigenvalue that is left, over a condition number that takes few iterations.
  enough_noise = reach.sums.squaredNorm() *
                 std::max(1e-4 * signal.variance_left / static_cast<double>(most_rank + 1),
                          1e-11 * (signal.variance > 0 ? signal.variance : 1));
  const Vector row_scales =
      RowScales(noise.Variances(measurement->rows()), row_sums, reach, present, signal);
  whitener =
      Whitener(InverseRoot(noise, row_scales, links, context), seen, std::move(signal), context);
}

WhitenedSurvey::WhitenedSurvey(Reader& reader, std::shared_ptr<const MeasurementMatrix> h, Noise r,
                               Drift x, Indices rows)
    : WhitenedSurvey(std::move(h), std::move(r), std::move(x), std::move(rows)) {
  ReadVersion(reader);
  enough_noise = reader.Read<double>();
  reach.sums = reader.ReadMatrix<Vector>();
  reach.norms = reader.ReadMatrix<Vector>();
  reach.entry = reader.Read<double>();
  RequireIntact(reach.sums.size() == measurement->rows() &&
                    reach.norms.size() == reach.sums.size() && reach.sums.allFinite(),
                "preconditioner");
  whitener = Whitener(reader, seen);
}

void WhitenedSurvey::Save(Writer& writer) const {
  WriteVersion(writer);
  writer.Write(enough_noise);
  writer.WriteMatrix(reach.sums);
  writer.WriteMatrix(reach.norms);
  writer.Write(reach.entry);
  whitener.Save(writer);
}

Index WhitenedSurvey::UsefulRank(Index rows) { return std::min(kMostRank, 4 * rows); }

// The factor and the iteration, the pivoting or the eigenvectors, and vectors of unknowns.
double WhitenedSurvey::PeakBytes(Index rows, Index unknowns, Index rank) {
  const auto columns = static_cast<double>(rank);
  return 8 * ((columns + 128) * static_cast<double>(rows) + 5 * columns * columns +
              32 * static_cast<double>(unknowns));
}

double WhitenedSurvey::Precision() const {
  const Vector variances = noise.Variances(measurement->rows());
  return (reach.sums.array() > 0).select(reach.sums.array().square() / variances.array(), 0).sum();
}

std::size_t WhitenedSurvey::bytes() const {
  return BytesOf(drift.basis()) + BytesOf(noise.full()) + BytesOf(present) + BytesOf(row_sums) +
         BytesOf(seen) + 2 * BytesOf(reach.sums) + whitener.bytes();
}

DataSystem::Solution MatrixFreeSystem::Solve(ConstMatrixRef y, double residual,
                                             const Context& context) const {
  Iterate iterate(*this, y, context);
  iterate.Improve(residual);
  return {iterate.weights(), iterate.coefficients()};
}

MatrixFreeSystem::Iterate::Iterate(const MatrixFreeSystem& system, Matrix y, const Context& context)
    : survey_(system.survey()),
      prior_(system.prior()),
      noise_(system.noise()),
      context_(context),
      y_(std::move(y)),
      weights_(Matrix::Zero(y_.rows(), y_.cols())),
      deviation_(Matrix::Zero(prior_.size(), y_.cols())) {
  FitDrift(weights_);
}

void MatrixFreeSystem::Iterate::Improve(double gain) {
  // With no more observations than drift terms, ξ is zero.
  if (std::ssize(survey_.present) == survey_.drift.terms()) return;
  const Whitener& whitener = survey_.whitener;
  const LinearMap matrix = [&](ConstMatrixRef z) -> Matrix {
    const Matrix weights = whitener.Weights(z);
    return whitener.Whiten(Predict(weights, Deviation(weights)));
  };
  const LinearMap identity = [](ConstMatrixRef r) -> Matrix { return r; };
  Matrix b = whitener.Whiten(residual_);
  for (Index j = 0; j < b.cols(); ++j) {
    if (IsRoundingOf(whitener.Scale(residual_.col(j)), whitener.Scale(y_.col(j))))
      b.col(j).setZero();
  }
  if (b.isZero(0)) return;
  const KrylovOptions options = {.tolerance = gain, .max_iterations = kMostSteps};
  KrylovResult result;
  if (definite_) result = ConjugateGradients(matrix, identity, b, options, context_);
  definite_ = definite_ && result.outcome != KrylovResult::Outcome::kIndefinite;
  if (!definite_) result = Gmres(matrix, identity, b, options, context_);
  steps_ += result.iterations;
  if (!(result.residuals.array() <= std::max(gain, kLeastGain)).all()) FailToConverge();

  weights_ += whitener.Weights(result.x);
  deviation_ = Deviation(weights_);
  FitDrift(Predict(weights_, deviation_));
}

void MatrixFreeSystem::Iterate::FailToConverge() const {
  Fail(ErrorCode::kNumerical,
       "the inversion did not converge in {} iterations: H Q Hᵀ + R is singular or nearly so, as "
       "when observations with too little noise follow from one another. Give them a noise "
       "variance of about {:.0e} or more, or use the direct solver",
       steps_, survey_.enough_noise);
}

Matrix MatrixFreeSystem::Iterate::Deviation(const Matrix& weights) const {
  return prior_.Apply(MultiplyTransposed(*survey_.measurement, weights), context_.Quiet());
}

Matrix MatrixFreeSystem::Iterate::Predict(const Matrix& weights, const Matrix& deviation) const {
  Matrix y = Multiply(*survey_.measurement, deviation);
  noise_.AddProduct(weights, y);
  return y;
}

void MatrixFreeSystem::Iterate::FitDrift(const Matrix& predicted) {
  residual_ = y_ - predicted;
  coefficients_.setZero(survey_.drift.terms(), y_.cols());
  // Twice, so that of data that lie on the trend only their own rounding is left.
  for (int pass = 0; pass < 2 && coefficients_.size() > 0; ++pass) {
    const Matrix step = survey_.whitener.FitDrift(residual_);
    coefficients_ += step;
    residual_ -= survey_.seen * step;
  }
}

}  // namespace hcov
