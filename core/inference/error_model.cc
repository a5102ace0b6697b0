#include "core/inference/error_model.h"

#include <cmath>
#include <limits>

#include "core/inference/mean.h"

namespace hcov {
namespace {

// The promise on variances covers the worst unknown, which a sample seldom holds.
constexpr double kWorstToSampled = 8;
constexpr double kRounding = 4 * std::numeric_limits<double>::epsilon();

// Rounding moves each entry of Ψ by about ε |Ψ|, and the variance by Kᵀ δΨ K. `sizes` holds the
// absolute sums of the rows of Ψ.
Vector RoundingFor(const Vector& sizes, const Matrix& gains) {
  Vector sums(gains.cols());
  for (Index j = 0; j < sums.size(); ++j) sums[j] = gains.col(j).cwiseAbs2().dot(sizes);
  return kRounding * sums / std::sqrt(static_cast<double>(sizes.size() + 1));
}

}  // namespace

Vector RoundingOfVariances(const Matrix& signal_covariance, const Matrix& gains) {
  return RoundingFor(signal_covariance.cwiseAbs().colwise().sum().transpose(), gains);
}

ErrorModel::ErrorModel(const Projection& projection, IndexSpan present, const SaddleSystem& system,
                       const Matrix& drift_basis, const Vector& row_sums)
    : ErrorModel(projection.probes(), projection.probe_error(), projection.signal_covariance(),
                 present, row_sums, [&](const Matrix& exact) {
                   const Matrix drift = drift_basis(projection.probes().unknowns, Eigen::all);
                   return system.Solve(exact, drift.transpose()).weights;
                 }) {}

ErrorModel::ErrorModel(const Probes& probes, const Matrix& probe_error,
                       const Matrix& signal_covariance, IndexSpan present, const Vector& row_sums,
                       const std::function<Matrix(const Matrix&)>& gains_of)
    : unknowns_(probes.unknowns), spread_(probes.spread) {
  rounding_.setZero(std::ssize(unknowns_));
  if (present.empty()) return;
  const Indices columns(present.begin(), present.end());
  const Matrix exact = probes.exact(Eigen::all, columns).transpose();
  if (row_sums.sum() > 0)
    typical_covariance_ = exact.cwiseAbs().colwise().sum().mean() / row_sums.sum();
  error_ = probe_error(Eigen::all, columns);
  gains_ = gains_of(exact);
  amplification_ = (row_sums.asDiagonal() * gains_).colwise().norm();
  const Vector sizes = signal_covariance.cwiseAbs().colwise().sum().transpose();
  rounding_ = RoundingFor(sizes(columns), gains_) +
              kRounding * gains_.cwiseProduct(exact).cwiseAbs().colwise().sum().transpose();
}

double ErrorModel::OfMean(const Vector& weights, const Vector& residual) const {
  if (weights.size() == 0) return 0;
  return PropagateFieldError(error_ * weights, spread_,
                             RootMeanSquare(amplification_.head(spread_))) +
         RootMeanSquare(gains_.leftCols(spread_).transpose() * residual);
}

// δvariance = −2 Kᵢ · Eᵢ + Kᵢ H E Kᵢ.
Vector ErrorModel::OfVariance() const {
  if (gains_.size() == 0) return rounding_;
  const Matrix fields = error_ * gains_;
  Vector errors = rounding_;
  for (Index i = 0; i < errors.size(); ++i) {
    errors[i] += kWorstToSampled * 2 * std::abs(fields(i, i)) +
                 amplification_[i] * RootMeanSquare(fields.col(i).tail(fields.rows() - spread_));
  }
  return errors;
}

std::size_t ErrorModel::bytes() const { return BytesOf(error_) + BytesOf(gains_); }

}  // namespace hcov
