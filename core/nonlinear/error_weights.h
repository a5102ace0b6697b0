#pragma once

#include "core/base/resources.h"
#include "hcov/detail/model.h"
#include "hcov/detail/noise.h"

namespace hcov {

/// The inverse of R among the observations that are present. Other rows count for nothing.
class ErrorWeights {
 public:
  /// Refuses an observation without noise.
  ErrorWeights(Resources& resources, const NoiseModel& noise, Index rows, const Indices& present);

  /// With zeros in the missing rows.
  Matrix Present(ConstMatrixRef x) const;
  /// R x.
  Matrix Multiply(ConstMatrixRef x) const;
  /// R⁻¹ x.
  Matrix Weigh(ConstMatrixRef x) const;
  /// A V with V R Vᵀ = I, or nearly so for correlated noise.
  const SparseMatrix& root() const { return root_; }

 private:
  const Resources& resources_;
  const Indices& present_;
  Cached<Noise> noise_;
  SparseMatrix root_;
};

/// The same noise, times a factor.
NoiseModel Inflated(NoiseModel noise, double factor);

}  // namespace hcov
