#include "core/kalman/reduced_space.h"

#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/kalman/reduced_probes.h"
#include "core/operator/entries.h"

namespace hcov {
namespace {

// P − K S Kᵀ loses as many digits as S exceeds R by.
constexpr double kSharpObservation = 1e6;

void MirrorLower(Matrix& a) { a.triangularView<Eigen::StrictlyUpper>() = a.transpose(); }

// The diagonal of V P Vᵀ.
Vector ExpandedDiagonal(const Matrix& basis, const Matrix& covariance) {
  Vector diagonal(basis.rows());
  ParallelPieces(basis.rows(), 512, [&](Index begin, Index count) {
    const Matrix product = basis.middleRows(begin, count) * covariance;
    diagonal.segment(begin, count) =
        product.cwiseProduct(basis.middleRows(begin, count)).rowwise().sum();
  });
  return diagonal;
}

void SaveSeries(const AgeSeries& series, Writer& writer) {
  writer.WriteMatrix(series.head);
  writer.Write(series.ratio);
}

AgeSeries LoadSeries(Reader& reader) {
  AgeSeries series{reader.ReadMatrix<Vector>(), reader.Read<double>()};
  RequireIntact(series.head.size() > 0, "the decay of a filter's remainder");
  return series;
}

}  // namespace

double AgeSeries::At(Index age) const {
  const Index last = head.size() - 1;
  if (age <= last) return head(age);
  return head(last) == 0 ? 0 : head(last) * std::pow(ratio, static_cast<double>(age - last));
}

double AgeSeries::Accumulated(Index steps, double scale) const {
  double sum = head.head(std::min(steps, head.size())).sum();
  if (const double next = At(head.size()); steps > head.size() && next != 0) {
    const auto terms = static_cast<double>(steps - head.size());
    sum += next * (ratio == 1 ? terms : std::expm1(terms * std::log(ratio)) / (ratio - 1));
  }
  return scale == 0 ? sum : sum + scale * At(steps);
}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, const Context& context)
    : process_(dynamics.process->exact().Whole(context)), whole_transition_(dynamics.transition) {}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, Matrix basis, const Context& context)
    : basis_(std::move(basis)) {
  Matrix carried = basis_.transpose() * Multiply(*dynamics.transition, basis_);
  if ((carried - carried.transpose()).norm() <= 1e-13 * carried.norm()) {
    diagonal_transition_ = DecomposeSymmetric(carried);
    basis_ = MultiplyDense(basis_, carried, context);
  } else {
    dense_transition_ = std::move(carried);
  }

  // Compression can leave tiny negative eigenvalues, which thousands of steps would pile up.
  Matrix root = basis_.transpose() * dynamics.process->Apply(basis_, context);
  const Vector values = DecomposeSymmetric(root);
  RequireIn("covariance", values(0) >= -1e-5 * values(values.size() - 1),
            "has an eigenvalue below {:.3g}; a filter needs it positive semidefinite", values(0));
  root *= values.cwiseMax(0).cwiseSqrt().asDiagonal();
  process_ = root * root.transpose();

  const Vector variances = dynamics.process->exact().Diagonal();
  left_out_ = variances - ExpandedDiagonal(basis_, process_);
  if (variances.sum() > 0) truncation_ = std::max(0.0, left_out_.sum() / variances.sum());
  outside_ = ProbeOutside(dynamics, basis_, root, context);
}

ReducedSpace::ReducedSpace(const Dynamics& dynamics, Reader& reader)
    : basis_(reader.ReadMatrix<Matrix>()),
      process_(reader.ReadMatrix<Matrix>()),
      diagonal_transition_(reader.ReadMatrix<Vector>()),
      dense_transition_(reader.ReadMatrix<Matrix>()),
      left_out_(reader.ReadMatrix<Vector>()),
      truncation_(reader.Read<double>()),
      outside_{LoadSeries(reader), LoadSeries(reader), reader.ReadMatrix<Vector>()} {
  const Index k = basis_.cols();
  const bool diagonal = diagonal_transition_.size() > 0;
  RequireIntact(
      basis_.rows() == dynamics.size() && HasShape(process_, k, k) &&
          (diagonal ? diagonal_transition_.size() == k : HasShape(dense_transition_, k, k)) &&
          left_out_.size() == dynamics.size() && outside_.escaped.size() > 0,
      "a filter's basis");
}

void ReducedSpace::Save(Writer& writer) const {
  writer.WriteMatrix(basis_);
  writer.WriteMatrix(process_);
  writer.WriteMatrix(diagonal_transition_);
  writer.WriteMatrix(dense_transition_);
  writer.WriteMatrix(left_out_);
  writer.Write(truncation_);
  SaveSeries(outside_.surviving, writer);
  SaveSeries(outside_.reshaped, writer);
  writer.WriteMatrix(outside_.escaped);
}

std::size_t ReducedSpace::bytes() const {
  return BytesOf(basis_) + BytesOf(process_) + BytesOf(diagonal_transition_) +
         BytesOf(dense_transition_) + BytesOf(left_out_) + 3 * BytesOf(outside_.escaped);
}

Matrix ReducedSpace::Observe(const SparseMatrix& measurement) const {
  return is_whole() ? Matrix(measurement) : Multiply(measurement, basis_);
}

Matrix ReducedSpace::Expand(ConstMatrixRef x) const {
  if (is_whole()) return x;
  if (x.cols() == 1) return basis_ * x.col(0);
  return basis_ * x;
}

Matrix ReducedSpace::Carry(ConstMatrixRef x, const Context& context) const {
  if (is_whole()) return Multiply(*whole_transition_, x);
  if (diagonal_transition_.size() > 0) return diagonal_transition_.asDiagonal() * x;
  return MultiplyDense(dense_transition_, x, context);
}

void ReducedSpace::Predict(Matrix& covariance, const Context& context) const {
  if (const Vector& a = diagonal_transition_; a.size() > 0) {
    for (Index j = 0; j < rank(); ++j) {
      covariance.col(j) = (a(j) * a).cwiseProduct(covariance.col(j)) + process_.col(j);
    }
  } else if (is_whole()) {
    // Products from the right combine whole columns, which vectorizes.
    Matrix half = covariance * whole_transition_->transpose();
    half.transposeInPlace();
    covariance = process_;
    covariance.noalias() += half * whole_transition_->transpose();
  } else {
    const Matrix half = Carry(covariance, context).transpose();
    covariance = Carry(half, context) + process_;
  }
  MirrorLower(covariance);
}

Vector ReducedSpace::Variance(const Matrix& covariance, Index step, double initial_scale) const {
  if (is_whole()) return covariance.diagonal().cwiseMax(0);
  const double weight = outside_.surviving.Accumulated(step, initial_scale);
  return (ExpandedDiagonal(basis_, covariance) + weight * left_out_).cwiseMax(0);
}

ReducedGain UpdateCovariance(Matrix& covariance, const Matrix& seen, const Matrix& noise,
                             const Context& context) {
  Matrix cross = seen * covariance;
  Matrix factor = cross * seen.transpose() + noise;
  const Vector spread = factor.diagonal();
  if (!spread.allFinite()) {
    FailIn("transition", ErrorCode::kNumerical,
           "the covariance overflowed; F must not grow so fast");
  }
  if (!FactorCholesky(factor, context) ||
      (factor.diagonal().array().square() <= 1e-14 * spread.array()).any()) {
    FailIn("noise", ErrorCode::kNumerical,
           "H P H' + R is singular, as some observations are redundant or already known "
           "exactly, or F has let the covariance grow too far; give them a larger noise");
  }
  SolveLower(factor, Transpose::kNo, cross);
  covariance.noalias() -= cross.transpose() * cross;
  SolveLower(factor, Transpose::kYes, cross);
  Matrix gain = cross.transpose();
  if ((spread.array() > kSharpObservation * noise.diagonal().array()).any()) {
    // Joseph's form, as a correction: P Hᵀ = K R after an exact update.
    const Matrix residual = covariance * seen.transpose() - gain * noise;
    covariance.noalias() -= residual * cross;
    covariance = (0.5 * (covariance + covariance.transpose())).eval();
  }
  return {std::move(gain), std::move(factor)};
}

void SolveInnovation(const Matrix& factor, MatrixRef b) {
  SolveLower(factor, Transpose::kNo, b);
  SolveLower(factor, Transpose::kYes, b);
}

Indices ObservedAt(ConstMatrixRef series, Index row) {
  Indices present;
  present.reserve(series.cols());
  for (Index i = 0; i < series.cols(); ++i) {
    if (!std::isnan(series(row, i))) present.push_back(i);
  }
  return present;
}

}  // namespace hcov
