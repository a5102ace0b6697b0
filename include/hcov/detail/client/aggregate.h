#pragma once

#include <variant>

#include "hcov/detail/client/array.h"

namespace hcov::client {

/// Totals over regions, averaged over windows of time. Labels are whole numbers from 0, or NaN for
/// none. Aggregate number = window × regions + region.
struct Groups {
  Array regions = {};    ///< A label per point. By default each point is a region of its own.
  Array areas = {};      ///< A weight per point. With `regions` on a grid, by default its area.
  Array windows = {};    ///< A label per time. By default all times are one window.
  Array durations = {};  ///< A weight per time within its window. By default equal.
};

/// Linear aggregates A s of the unknowns.
struct Aggregates {
  std::variant<Array, SparseArray, Groups> form = {};  ///< A has a row per aggregate.
  bool covariance = true;  ///< Turn off where the aggregates are too many for a square matrix.
};

struct AggregateResult {
  Vector mean;
  Vector variance;
  Vector prior_variance;  ///< Without the drift. Empty for a generalized covariance.
  Matrix covariance;
};

}  // namespace hcov::client
