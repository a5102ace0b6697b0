#include "core/kalman/log.h"

#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/base/parallel.h"
#include "core/posterior/diagnostics.h"

namespace hcov {

void WhitenedUpdate::Undo(const Matrix& innovations, bool with_root, Adjoint& adjoint,
                          const Context& context) const {
  auto& [pull, root] = adjoint;
  if (pull.size() == 0) pull.setZero(seen.cols(), innovations.cols());
  pull += seen.transpose() * Matrix(innovations - cross.transpose() * pull);
  if (!with_root) return;
  Matrix stacked(seen.rows() + root.rows(), seen.cols());
  stacked.topRows(seen.rows()) = seen;
  if (root.size() > 0) {
    stacked.bottomRows(root.rows()) =
        root - MultiplyDense(MultiplyDense(root, cross, context), seen, context);
  }
  const bool is_tall = 2 * stacked.rows() > 3 * stacked.cols();
  root = is_tall ? QrFactor(std::move(stacked), context).R() : std::move(stacked);
}

void FilterLog::Add(Index row, const Indices& present, const Vector& residual,
                    const Matrix& lower) {
  const Index size = residual.size();
  count += size;
  log_determinant += 2 * lower.diagonal().array().log().sum();
  Vector whitened = residual;
  Vector variances = Vector::Zero(size);
  for (Index j = 0; j < size; ++j) {
    whitened[j] /= lower(j, j);
    whitened.tail(size - j - 1) -= whitened[j] * lower.col(j).tail(size - j - 1);
    variances.tail(size - j) += lower.col(j).tail(size - j).cwiseAbs2();
  }
  quadratic += whitened.squaredNorm();
  if (standardized.size() == 0) return;
  for (Index j = 0; j < size; ++j) {
    standardized(row, present[j]) = residual[j] / std::sqrt(variances[j]);
    if (residuals.size() > 0) residuals(row, present[j]) = residual[j];
  }
}

void FilterLog::Add(Index first_row, const Modes& modes, const Matrix& rotated,
                    const Matrix& spreads) {
  const Index steps = rotated.cols();
  count += rotated.size();
  log_determinant +=
      spreads.array().log().sum() - 2 * static_cast<double>(steps) * modes.log_determinant;
  quadratic += (rotated.array().square() / spreads.array()).sum();
  if (standardized.size() == 0) return;
  ParallelPieces(rotated.rows(), 256, [&](Index first, Index size) {
    const auto dual = modes.dual.middleRows(first, size);
    const Matrix own = dual * rotated;
    const Matrix variances = Matrix(dual.cwiseAbs2()) * spreads;
    standardized.block(first_row, first, steps, size) =
        own.cwiseQuotient(variances.cwiseSqrt()).transpose();
    if (residuals.size() > 0) residuals.block(first_row, first, steps, size) = own.transpose();
  });
}

double FilterLog::LogLikelihood() const {
  return RestrictedLogLikelihood(static_cast<double>(count), log_determinant, quadratic);
}

}  // namespace hcov
