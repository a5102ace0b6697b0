#pragma once

#include "core/operator/entries.h"
#include "core/operator/measurement_matrix.h"
#include "core/posterior/system/coarse_space.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// A Nyström approximation of H Q Hᵀ, from the unknowns that tell most about the rest.
struct InducedSignal {
  /// Uᵀ, a column per row of H. H Q Hᵀ ≈ ±U Uᵀ on the null space of (H X)ᵀ.
  Matrix factor;
  /// The mean variance that the inducing unknowns leave to the others, and that before any, over
  /// the squares of their scales.
  double variance_left = 0;
  double variance = 0;
  /// In place of the factor, if it has columns: for a kernel too rough for any affordable rank.
  CoarseSpace coarse = {};
};

/// Adds inducing unknowns, at most `most_rank`, for as long as they save more iterations than they
/// cost. `reach` is Reach::sums, and `precision` is Σⱼ reachⱼ² / R(j, j), which may be infinite.
InducedSignal InduceSignal(const Entries& exact, const MeasurementMatrix& measurement,
                           const Vector& reach, const Matrix& drift_basis, double precision,
                           Index most_rank, const Context& context);

}  // namespace hcov
