#pragma once

#include "hcov/detail/drift.h"

// The drift X as the observations see it.

namespace hcov {

/// Refuses a drift term that the observations cannot tell from the terms before it. `seen` is H X
/// and `row_sums` is AbsoluteRowSums, both for the observations that are present.
void CheckDriftIsSeen(const Drift& drift, const Matrix& seen, const Vector& row_sums);

/// An orthonormal basis F of H X.
struct SeenDrift {
  /// Makes that check first.
  SeenDrift(const Drift& drift, const Matrix& seen, const Vector& row_sums);

  Matrix basis;
  Matrix to_drift;  ///< Takes coefficients of F to those of Drift::basis().
};

/// Takes from each column its projection on an orthonormal basis, and returns the coefficients.
Matrix RemoveTrend(const Matrix& basis, MatrixRef values);

}  // namespace hcov
