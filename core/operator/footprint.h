#pragma once

#include <cstddef>

#include "hcov/detail/matrix.h"
#include "hcov/detail/method.h"

namespace hcov {

/// What is known of an operator before its points are in memory.
struct OperatorShape {
  Method method = Method::kH2;  ///< Not kAuto.
  Index size = 0;
  int dimension = 0;  ///< Of the positions: 3 for lon/lat.
  double tolerance = 1e-6;
  bool few_products = false;
  bool has_local_lengths = false;
};

/// The peak bytes of BuildCovariance or LoadCovariance under this Context::memory_limit, the Points
/// aside. It exceeds the limit only if the parts that the format cannot do without are likely to.
/// Ranks are unknown beforehand, so those parts are estimated from rough kernels on evenly spread
/// points, and for hodlr and hss on curves.
double EstimateOperatorBytes(const OperatorShape& shape, std::size_t memory_limit);

/// The bytes that a build may spend on storing plain values of the kernel, which products would
/// otherwise evaluate, when it already needs `held` bytes.
std::size_t StorageAllowance(const OperatorShape& shape, std::size_t held,
                             std::size_t memory_limit);

/// The values of workspace that a block product may take: those that it would like, or a quarter
/// of the limit.
Index WorkspaceAllowance(Index values, std::size_t memory_limit);

}  // namespace hcov
