#pragma once

#include "hcov/detail/sparse.h"

namespace hcov {

/// Totals over regions, averaged over windows of time. Labels are whole numbers from 0, or NaN for
/// none.
struct GroupVectors {
  Vector regions;    ///< A label per point.
  Vector areas;      ///< A weight per point.
  Vector windows;    ///< A label per time.
  Vector durations;  ///< A weight per time, within its window.
};

/// A, with row window × regions + region and column time × points + point. Refuses bad labels and
/// weights, and a label below the largest that nothing has.
SparseMatrix GroupMatrix(const GroupVectors& groups);

}  // namespace hcov
