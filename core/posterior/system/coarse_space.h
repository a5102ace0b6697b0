#pragma once

#include "core/operator/entries.h"
#include "core/operator/measurement_matrix.h"

namespace hcov {

/// The field as interpolated from a few of its unknowns, the centres: H Q Hᵀ ≈ seen covariance
/// seenᵀ. Each unknown rests on a few centres alone, so `seen` is as sparse as H.
struct CoarseSpace {
  SparseMatrix seen;
  Matrix covariance;
  /// The mean variance that the centres leave to the others, over the squares of their scales.
  double variance_left = 0;
};

/// For a prior that has a variance. The first centres are spread as evenly as all are. `weights`
/// says how much H looks at each unknown.
CoarseSpace MakeCoarseSpace(const Entries& exact, const MeasurementMatrix& measurement,
                            const Vector& weights, Index centres, const Context& context);

}  // namespace hcov
