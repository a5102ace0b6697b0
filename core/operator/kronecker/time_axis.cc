#include "core/operator/kronecker/time_axis.h"

#include <algorithm>
#include <cmath>

#include "core/base/error.h"
#include "core/base/parallel.h"
#include "core/operator/footprint.h"
#include "core/operator/kronecker/factor_products.h"

namespace hcov::kronecker {

TimeAxis::TimeAxis(std::shared_ptr<const Covariance> covariance,
                   std::optional<ExponentialDecay> decay)
    : covariance_(std::move(covariance)),
      decay_(std::move(decay)),
      order_(AllIndices(size())),
      steps_(order_) {
  if (!decay_) return;
  RequireIn("times", decay_->times.size() == size(), "{} values; the time factor has {} rows",
            decay_->times.size(), size());
  std::ranges::stable_sort(order_, {}, [&](Index i) { return decay_->times[i]; });
  links_ = Vector::Zero(size());
  for (Index step = 0; step < size(); ++step) {
    steps_[order_[step]] = step;
    if (step > 0) links_[step] = Correlation(step - 1, step);
  }
}

std::size_t TimeAxis::bytes() const {
  return BytesOf(order_) + BytesOf(steps_) + 2 * BytesOf(links_);
}

double TimeAxis::Correlation(Index step, Index other) const {
  const double lengths =
      std::abs(decay_->times[order_[step]] - decay_->times[order_[other]]) / decay_->length;
  // Far below rounding, and products of smaller ones would be subnormal, which is slow.
  return lengths > 230 ? 0 : std::exp(-lengths);
}

// (x D)ₖ = variance (pastₖ + futureₖ), where pastₖ = linkₖ pastₖ₋₁ + xₖ, and
// futureₖ = linkₖ₊₁ (futureₖ₊₁ + xₖ₊₁).
void TimeAxis::Recur(MatrixRef x) const {
  Matrix future(x.rows(), size());
  future.col(size() - 1).setZero();
  for (Index k = size() - 1; k > 0; --k) {
    future.col(k - 1) = links_[k] * (future.col(k) + x.col(order_[k]));
  }
  Vector past = Vector::Zero(x.rows());
  for (Index k = 0; k < size(); ++k) {
    past = links_[k] * past + x.col(order_[k]);
    x.col(order_[k]) = variance() * (past + future.col(k));
  }
}

void TimeAxis::MultiplyInPlace(MatrixRef x, const Context& context) const {
  if (is_exponential()) {
    ParallelPieces(x.rows(), 64, [&](Index begin, Index count) {
      context.ThrowIfCancelled();
      Recur(x.middleRows(begin, count));
    });
    return;
  }
  const Index height =
      ApplyWidth(*covariance_, WorkspaceAllowance(kApplyValues, context.memory_limit));
  for (Index begin = 0; begin < x.rows(); begin += height) {
    auto strip = x.middleRows(begin, std::min(height, x.rows() - begin));
    strip = covariance_->Apply(Matrix(strip.transpose()), context).transpose();
  }
}

}  // namespace hcov::kronecker
