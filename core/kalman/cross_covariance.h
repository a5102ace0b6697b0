#pragma once

#include "core/kalman/filter.h"
#include "core/kalman/reduced_space.h"

namespace hcov {

/// Q Hᵀ, Q Fᵀ Hᵀ and Q Fᵀ² Hᵀ, side by side, for Q or another `source`.
Matrix CrossCovarianceSources(const Dynamics& dynamics, const Covariance& source,
                              const Context& context);

/// Carries only P Hᵀ and P Fᵀ Hᵀ, to first order in F − I (Ambikasaran's thesis, algorithm 16).
/// A second-order filter runs beside it, and a step throws kNumerical if their means part.
class CrossCovarianceFilter final : public Filter {
 public:
  struct Track {
    Vector mean;
    Matrix cross;  ///< P Fᵀⁱ Hᵀ side by side, for i up to its order.
  };

  /// At step 0.
  CrossCovarianceFilter(Dynamics dynamics, std::shared_ptr<const Matrix> sources,
                        const Vector& mean, const Context& context);
  CrossCovarianceFilter(Dynamics dynamics, std::shared_ptr<const Matrix> sources, Reader& reader);

  /// Refuses another H or F.
  std::shared_ptr<const Filter> Advance(const FilterSteps& steps,
                                        const Context& context) const override;
  std::shared_ptr<const Filter> Forecast(Index steps, const Context& context) const override;
  FilterField Mean(const Context& context) const override;
  /// These two always refuse.
  FilterField Variance(const Context& context) const override;
  Moments Totals(Totalling& totalling, bool checks, const Context& context) const override;

  Index rank() const override { return first_.cross.cols(); }
  std::size_t bytes() const override;
  void Save(Writer& writer) const override;

 private:
  void Predict(double interval, const Vector& forcing);
  bool Update(Track& track, const FilterSteps& step, const Indices& present,
              const Matrix& noise) const;
  double Drift() const;

  Dynamics dynamics_;
  Gauge gauge_{dynamics_};
  std::shared_ptr<const Matrix> sources_;
  Index step_ = 0;
  Track first_;
  Track second_;
};

}  // namespace hcov
