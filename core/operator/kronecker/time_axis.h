#pragma once

#include <memory>
#include <optional>

#include "core/operator/kronecker.h"

namespace hcov::kronecker {

/// The time factor D of a Kronecker product, with its times in order if it is exponential.
class TimeAxis {
 public:
  TimeAxis(std::shared_ptr<const Covariance> covariance, std::optional<ExponentialDecay> decay);

  Index size() const { return covariance_->size(); }
  const Covariance& covariance() const { return *covariance_; }
  std::size_t bytes() const;

  bool is_exponential() const { return decay_.has_value(); }
  /// Steps are the times in ascending order if D is exponential, and otherwise as given.
  Index time_at(Index step) const { return order_[step]; }
  Index step_of(Index time) const { return steps_[time]; }

  /// For an exponential D: its diagonal, and the correlation of two steps.
  double variance() const { return decay_->variance; }
  double Correlation(Index step, Index other) const;

  /// x = x D, for a column per time.
  void MultiplyInPlace(MatrixRef x, const Context& context) const;

 private:
  void Recur(MatrixRef x) const;

  std::shared_ptr<const Covariance> covariance_;
  std::optional<ExponentialDecay> decay_;
  Indices order_;
  Indices steps_;
  Vector links_;  // The correlation of each step with the one before it.
};

}  // namespace hcov::kronecker
