#pragma once

#include "core/base/resources.h"
#include "core/posterior/targets/targets.h"
#include "hcov/detail/model.h"

// The costly steps of a direct inversion, in parts that different servers can do. No tolerance
// holds for a part. Condition checks the whole, which it is given as SharedWork.

namespace hcov {

struct Part {
  Index number = 0;  ///< From 0.
  Index count = 1;
};

/// A strip of H Q Hᵀ: a range of its columns, from their first row of the diagonal down. The strips
/// of all parts, in order, cover its lower triangle.
Matrix SignalStrip(Resources& resources, const Prior& prior, const Survey& survey,
                   const Part& part);

/// A term of what the data take from each prior variance, given that lower triangle.
Vector ExplainedTerm(Resources& resources, const Prior& prior, const Survey& survey,
                     const Data& data, const Array& signal_covariance, const Part& part);

void CheckSharedWork(const SharedWork& shared, Index observations, const Prior& prior);

}  // namespace hcov
