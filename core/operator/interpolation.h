#pragma once

#include <cstdint>
#include <vector>

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// An interpolative decomposition: a few columns of a matrix, its skeleton, and the combinations
/// of them that reproduce the rest.
struct Interpolation {
  std::vector<std::int32_t> order;  ///< The skeleton's columns, then the rest.
  /// A row per remaining column: a[:, order[rank + r]] ≈ Σₛ coefficients(r, s) a[:, order[s]].
  RowMatrix coefficients;
  /// Each skeleton column's weight once it stands for the others too.
  Vector weights;

  Index rank() const { return weights.size(); }

  /// A row per column of a, in a's order: a ≈ (the skeleton's columns) Mix()ᵀ.
  Matrix Mix() const;

  /// Keeps every column.
  static Interpolation Identity(ConstVectorRef weights);
};

/// Interpolates the columns of `a`, so that error * diag(column_weights) has a Frobenius norm of
/// at most `tolerance`, or as small as rounding allows. Weights are positive.
Interpolation InterpolateColumns(ConstRowMatrixRef a, ConstVectorRef column_weights,
                                 double tolerance, const Context& context);

}  // namespace hcov
