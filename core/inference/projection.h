#pragma once

#include <memory>

#include "core/operator/covariance.h"

namespace hcov {

/// A prior seen through a measurement operator H: the costly part of an inversion, which depends
/// on neither noise, drift nor data. Immutable.
class Projection {
 public:
  /// Refuses an H that is not finite, or whose columns are not the prior's unknowns.
  Projection(std::shared_ptr<const Covariance> prior,
             std::shared_ptr<const SparseMatrix> measurement, const Context& context);

  const Covariance& prior() const { return *prior_; }
  const SparseMatrix& measurement() const { return *measurement_; }
  /// H Q Hᵀ.
  const Matrix& signal_covariance() const { return signal_covariance_; }

  /// A sample of the rows of Q Hᵀ, from which the errors of answers are estimated.
  struct Probes {
    Indices unknowns;  ///< First those spread evenly, then those drawn where H has its weight.
    Index spread = 0;  ///< How many are of the first kind.
    Matrix exact;      ///< A row per unknown above.
    Matrix error;      ///< The operator's rows less the exact ones.
  };
  const Probes& probes() const { return probes_; }

  /// Memory held, less that of the prior and H.
  std::size_t bytes() const;

 private:
  std::shared_ptr<const Covariance> prior_;
  std::shared_ptr<const SparseMatrix> measurement_;
  Matrix signal_covariance_;
  Probes probes_;
};

}  // namespace hcov
