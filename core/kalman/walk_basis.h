#pragma once

#include <memory>

#include "core/kalman/modes.h"
#include "core/posterior/errors/error_model.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// What all random walks with one Q, H and R share: the V that makes both Vᵀ H Q Hᵀ V = diag(λ)
/// and Vᵀ R V = diag(ρ). R may be singular. Immutable.
class WalkBasis {
 public:
  /// Refuses repeated rows without noise. Throws kNumerical if H Q Hᵀ is not a covariance.
  WalkBasis(std::shared_ptr<const Projection> projection, Noise noise, const Context& context);

  /// Null if it was saved with another H Q Hᵀ.
  static std::shared_ptr<const WalkBasis> Load(Reader& reader,
                                               std::shared_ptr<const Projection> projection,
                                               Noise noise, const Context& context);
  void Save(Writer& writer) const;

  const Projection& projection() const { return *projection_; }
  const Covariance& prior() const { return projection_->prior(); }
  const MeasurementMatrix& measurement() const { return projection_->measurement(); }
  const Noise& noise() const { return noise_; }
  Index size() const { return measurement().rows(); }
  /// That of a first step, whose gain is large where those of later ones are.
  const ErrorModel& errors() const { return *errors_; }

  /// H Q Hᵀ, less any negative part that compression or rounding gave it.
  const Matrix& signal() const { return signal_; }
  const Modes& modes() const { return modes_; }
  const Matrix& vectors() const { return modes_.vectors; }
  const Vector& signal_values() const { return modes_.signal_values; }  ///< λ, not negative.
  const Vector& noise_values() const { return modes_.noise_values; }    ///< ρ
  /// V⁻ᵀ x.
  Matrix Dual(ConstMatrixRef x) const;

  /// The error that the rounding of H Q Hᵀ may leave in a log-likelihood, for each observation,
  /// while the state's covariance is at most `scale` times Q.
  double LikelihoodRounding(double scale) const;

  /// Memory held, less that of the projection.
  std::size_t bytes() const;

 private:
  WalkBasis(std::shared_ptr<const Projection> projection, Noise noise);
  void RemoveNegativePart();
  void ModelErrors(const Context& context);

  std::shared_ptr<const Projection> projection_;
  Noise noise_;
  std::shared_ptr<const ErrorModel> errors_;
  Modes modes_;
  Matrix signal_;
};

}  // namespace hcov
