#pragma once

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// Classes of pairs of points, by their distance and direction.
struct LagClasses {
  Index bins = 0;
  double max_lag = 0;
  Matrix directions = {};   ///< A row of unit length each. With none, all pairs are in one class.
  double least_cosine = 0;  ///< Of the angle between a pair and a direction that it counts for.

  Index size() const { return bins * std::max<Index>(directions.rows(), 1); }
};

struct LagSums {
  /// A column per class, bin by bin within each direction: its pairs, the sum of their distances,
  /// and that of the squared differences of their values.
  Matrix sums;
  double share = 1;  ///< The chance that a pair was counted.
};

/// Counts every pair if at most `most_pairs` are within reach, and else a fifth as many at random.
/// A bin holds its upper edge, and the first holds the distance 0.
LagSums SumLags(const Matrix& positions, const Vector& values, const LagClasses& classes,
                double most_pairs, const Context& context);

}  // namespace hcov
