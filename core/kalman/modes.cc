#include "core/kalman/modes.h"

#include <cmath>
#include <utility>

#include "core/base/error.h"
#include "core/base/linalg.h"

namespace hcov {
namespace {

// Rows whose ratios of signal to noise are this alike lose few digits to one another.
constexpr double kAlike = 1e3;
// Beyond this ratio, the rounding of the signal may exceed the noise.
constexpr double kSharpest = 1e10;

// With independent noise, whitening is a scaling.
bool CanWhiten(const Matrix& signal, const Matrix& noise) {
  const Vector ratios = signal.diagonal().cwiseQuotient(noise.diagonal());
  return (noise.diagonal().array() > 0).all() && ratios.minCoeff() > 0 &&
         ratios.maxCoeff() <= kAlike * ratios.minCoeff() && ratios.sum() <= kSharpest &&
         (noise.array() != 0).count() == noise.rows();
}

Modes ByWhitening(Matrix signal, const Vector& variances, const Context& context) {
  const Vector scales = variances.array().rsqrt();
  signal = scales.asDiagonal() * signal * scales.asDiagonal();
  const Vector values = DecomposeSymmetric(signal, context);
  Modes modes = {.balance = values.maxCoeff()};
  const Eigen::ArrayXd sums = values.array() + modes.balance;
  RequireCovariance(sums.minCoeff() > 0);
  modes.signal_values = values.array() / sums;
  modes.noise_values = sums.inverse();
  modes.log_determinant = scales.array().log().sum() - sums.log().sum() / 2;
  modes.dual = variances.cwiseSqrt().asDiagonal() * signal * sums.sqrt().matrix().asDiagonal();
  signal = scales.asDiagonal() * signal * sums.rsqrt().matrix().asDiagonal();
  modes.vectors = std::move(signal);
  return modes;
}

// Both are diagonalized against their sum. τ gives the two the same size in it, so that neither is
// lost in the rounding of the other.
Modes AgainstSum(Matrix signal, const Matrix& noise, const Context& context) {
  Modes modes;
  const Vector scales = (signal.diagonal().cwiseAbs() + noise.diagonal()).array().rsqrt();
  signal = scales.asDiagonal() * signal * scales.asDiagonal();
  Matrix sum = scales.asDiagonal() * noise * scales.asDiagonal();
  if (const double ratio = OneNorm(signal) / OneNorm(sum); std::isnormal(ratio)) {
    modes.balance = ratio;
  }
  sum = signal + modes.balance * sum;
  const double norm = OneNorm(sum);
  RequireCovariance(FactorCholesky(sum, context) &&
                    CholeskyReciprocalCondition(sum, norm) > kSingularCondition);
  SolveLower(sum, Transpose::kNo, signal, context);
  signal.transposeInPlace();
  SolveLower(sum, Transpose::kNo, signal, context);
  modes.signal_values = DecomposeSymmetric(signal, context);
  sum.triangularView<Eigen::StrictlyUpper>().setZero();
  modes.dual = MultiplyDense(sum, signal, context);
  modes.dual.array().colwise() /= scales.array();
  SolveLower(sum, Transpose::kYes, signal, context);
  signal.array().colwise() *= scales.array();
  modes.log_determinant = scales.array().log().sum() - sum.diagonal().array().log().sum();
  const bool is_diagonal = (noise.array() != 0).count() == (noise.diagonal().array() != 0).count();
  sum = is_diagonal ? Matrix(noise.diagonal().asDiagonal() * signal)
                    : MultiplyDense(noise, signal, context);
  modes.noise_values = sum.cwiseProduct(signal).colwise().sum().cwiseMax(0);
  modes.vectors = std::move(signal);
  return modes;
}

}  // namespace

Modes Diagonalize(Matrix signal, Matrix noise, const Context& context) {
  if (!CanWhiten(signal, noise)) return AgainstSum(std::move(signal), noise, context);
  const Vector variances = noise.diagonal();
  noise = Matrix();
  return ByWhitening(std::move(signal), variances, context);
}

void RequireCovariance(bool holds) {
  if (holds) return;
  Fail(ErrorCode::kNumerical,
       "H Q Hᵀ + R is not positive definite: the prior is not a valid covariance, or observations "
       "without noise determine one another; give them some noise");
}

}  // namespace hcov
