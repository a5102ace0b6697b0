#pragma once

#include "core/kalman/walk_step.h"

namespace hcov {

/// Q Hᵀ mix.
Matrix MixedProduct(const Covariance& prior, const MeasurementMatrix& measurement,
                    ConstMatrixRef mix, const Context& context);

/// A random walk whose H may change: P = a Q + C − U Uᵀ. Columns of U that the tolerance can spare
/// are dropped, which only ever adds to P.
class Downdate final : public Filter {
 public:
  /// The errors are those that the state has already: the mean's root mean square, and those of
  /// some variances. `responses` are what the gains so far have made of kTrials unit errors.
  Downdate(std::shared_ptr<const WalkModel> model, double scale, Vector mean, Matrix factor,
           double mean_error, const Matrix& responses, const Vector& variance_errors);
  /// Reads what follows the header.
  Downdate(Reader& reader, const WalkHeader& header, std::shared_ptr<const WalkModel> model);

  /// The most columns that U has during steps with one H of so many rows.
  static Index PeakRank(Index rank, Index rows);

  std::shared_ptr<const Filter> Advance(const FilterSteps& steps,
                                        const Context& context) const override;
  std::shared_ptr<const Filter> Forecast(Index steps, const Context& context) const override;
  FilterField Mean(const Context& context) const override;
  FilterField Variance(const Context& context) const override;
  Moments Totals(Totalling& totalling, bool checks, const Context& context) const override;
  Index rank() const override { return factor_.cols(); }
  std::size_t bytes() const override;
  void Save(Writer& writer) const override;

 private:
  struct Survey;

  void Update(const Survey& survey, const FilterSteps& step, const Context& context);
  void Force(const Vector& change);
  void AddErrors(const Survey& survey, const Indices& present, const Matrix& inverse,
                 const Matrix& gain, const Vector& whitened, const Context& context);
  Vector Scales() const { return model_->basis->prior().exact().Scales(); }
  void Recompress(const Context& context);
  Vector PriorVariance() const { return model_->PriorVariance(scale_); }

  std::shared_ptr<const WalkModel> model_;
  double scale_;  ///< a
  Vector mean_;
  Matrix factor_;  ///< U
  Index compressed_rank_ = 0;
  Index updates_ = 0;
  /// The least variance of the field that the data of any step could notice, at a scale of 1.
  double resolution_ = std::numeric_limits<double>::infinity();

  // Errors are carried to first order, a column for each trial.
  double field_error_ = 0;  ///< Root mean square, of the products that made the mean.
  double unit_error_ = 0;   ///< The same under H, over the unknowns' scales.
  Vector variance_errors_;
  Matrix mean_errors_;  ///< What the gains have made of those under H, and of truncation.
  Matrix dropped_;      ///< Z, where Z Zᵀ is on average what truncation has added to P.
};

}  // namespace hcov
