#pragma once

#include <variant>

#include "core/kalman/downdate.h"
#include "core/kalman/walk_covariance.h"

namespace hcov {

/// A walk whose H has never changed.
class Walk final : public Filter {
 public:
  using Form = std::variant<DiagonalCovariance, CoupledCovariance>;

  /// `forced` is the sum of the forcing so far, or empty.
  Walk(std::shared_ptr<const WalkModel> model, Form covariance, Matrix weights, double past_error,
       const Vector& forced);

  State Advance(const FilterSteps& steps, const Context& context) const override;
  State Forecast(Index steps, const Context& context) const override;
  State Smoothed(const Hindsight& later, const Context& context) const override;

  FilterField Mean(const Context& context) const override;
  FilterField Variance(const Context& context) const override;
  /// States in the diagonal form share one pass over Q Hᵀ V.
  Moments FieldsOf(std::span<const State> states, bool with_variance,
                   const Context& context) const override;
  Moments Totals(Totalling& totalling, bool checks, const Context& context) const override;

  Index rank() const override { return weights_.rows(); }
  std::size_t bytes() const override;
  void Save(Writer& writer) const override;

  bool is_diagonal() const { return std::holds_alternative<DiagonalCovariance>(covariance_); }

 private:
  const WalkBasis& basis() const { return *model_->basis; }
  double scale() const;
  /// The factor on a source in the prior.
  double ScaleOf(Index source) const { return source == 0 ? scale() : 1; }
  WalkFactor Factor() const;
  /// s₀ and the forcing so far. Empty stands for zero.
  Vector Known() const;
  /// How much worse than the present operator the worst was that took a step.
  double PastShare() const { return worst_error_ / model_->OperatorError(); }

  void Predict(Index steps, double interval);
  void Force(const Vector& change);
  /// Takes in the forcing of these steps, and returns their data less what is known at each.
  Matrix Unexplained(const FilterSteps& steps);
  void TakeSteps(const FilterSteps& steps, const Context& context);
  CoupledCovariance& Couple();
  Downdate ToDowndate(const Context& context) const;

  /// A column for each source.
  Matrix Deviations(const Context& context) const;
  /// The mean from its deviations, and its root mean square error.
  std::pair<Vector, double> MeanFrom(ConstMatrixRef deviations, const Context& context) const;
  double MeanError(ConstMatrixRef deviations, double allowed, const Context& context) const;
  Vector VarianceErrors(const Matrix& factor, const Vector& explained,
                        const Context& context) const;
  void AddVarianceErrors(Index source, const Matrix& factor, const Vector& explained,
                         Vector& errors, const Context& context) const;

  std::shared_ptr<const WalkModel> model_;
  Form covariance_;
  /// ξ, and then what it would be if the data were each of the trial errors.
  Matrix weights_;
  double worst_error_;
  bool is_smoothed_ = false;
  std::shared_ptr<const Vector> forced_;
};

}  // namespace hcov
