#pragma once

#include <memory>

#include "core/operator/covariance.h"

namespace hcov {

class Reader;

/// A prior seen through a measurement operator H: the costly part of an inversion, which depends
/// on neither noise, drift nor data. Immutable.
class Projection {
 public:
  /// Refuses an H that is not finite, or whose columns are not the prior's unknowns.
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const SparseMatrix> measurement, const Context& context);
  /// For LoadProjection and SaveProjection.
  Projection(Reader& reader, std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const SparseMatrix> measurement);
  void Save(Writer& writer) const;

  const Covariance& prior() const { return *prior_; }
  const SparseMatrix& measurement() const { return *measurement_; }
  /// H Q Hᵀ.
  const Matrix& signal_covariance() const { return signal_covariance_; }

  /// Memory held, less that of the prior and H.
  std::size_t bytes() const;

 private:
  std::shared_ptr<const Covariance> prior_;
  std::shared_ptr<const SparseMatrix> measurement_;
  Matrix signal_covariance_;
};

}  // namespace hcov
