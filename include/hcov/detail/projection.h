#pragma once

#include <memory>

#include "hcov/detail/covariance.h"

namespace hcov {

class MeasurementMatrix;
class Reader;
class Writer;

/// A prior seen through a measurement operator H: the costly part of an inversion, which depends
/// on neither noise, drift nor data. Immutable.
class Projection {
 public:
  /// Refuses an H that is not finite, or whose columns are not the prior's unknowns.
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const SparseMatrix> measurement, const Context& context);
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const MeasurementMatrix> measurement, const Context& context);

  /// With H Q Hᵀ from elsewhere, of which it reads the lower triangle. How far that is from the
  /// prior's own is measured, and counts in the error estimates.
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const MeasurementMatrix> measurement, Matrix signal_covariance,
             const Context& context);

  /// With H Q Hᵀ as the sum of what the prior's own parts give.
  struct Summed {
    Matrix signal_covariance;
  };
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const MeasurementMatrix> measurement, Summed summed);

  /// For LoadProjection and SaveProjection.
  Projection(Reader& reader, std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const MeasurementMatrix> measurement);
  void Save(Writer& writer) const;

  const Covariance& prior() const { return *prior_; }
  const MeasurementMatrix& measurement() const { return *measurement_; }
  /// H Q Hᵀ; empty once it has been taken.
  const Matrix& signal_covariance() const { return signal_covariance_; }
  /// For a posterior that has no room for a copy, before this is shared.
  Matrix TakeSignalCovariance() { return std::move(signal_covariance_); }

  /// A bound on what that distance does to λᵀ H Q Hᵀ λ, for each column λ.
  Vector MismatchOfForms(const Matrix& gains) const;

  /// Memory held, less that of the prior and H.
  std::size_t bytes() const;

 private:
  std::shared_ptr<const Covariance> prior_;
  std::shared_ptr<const MeasurementMatrix> measurement_;
  Matrix signal_covariance_;
  Vector mismatch_;  ///< The bound is Σⱼ mismatchⱼ λⱼ². Empty for none.
};

}  // namespace hcov
