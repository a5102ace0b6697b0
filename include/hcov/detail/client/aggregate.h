#pragma once

#include <string>
#include <variant>
#include <vector>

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

struct PartAggregates {
  std::string part;  ///< A block of the model.
  std::variant<Array, SparseArray, Groups> form = {};
};

/// Linear aggregates A s of the unknowns.
struct Aggregates {
  /// A has a row per aggregate. Those of several parts follow one another.
  std::variant<Array, SparseArray, Groups, std::vector<PartAggregates>> form = {};
  bool covariance = true;  ///< Turn off where the aggregates are too many for a square matrix.
  bool averaging_kernel = false;
};

struct AggregateResult {
  Vector mean;
  Vector variance;
  Vector prior_variance;  ///< Without the drift. Empty for a generalized covariance.
  Matrix covariance;
  /// How far each estimate (a row) follows a change in each true aggregate. Empty unless asked for.
  Matrix averaging_kernel = {};
};

}  // namespace hcov::client
