#pragma once

#include "hcov/detail/context.h"
#include "hcov/detail/matrix.h"

namespace hcov {

/// For each row of `queries`, the nearest row of `points`.
Indices NearestRows(const Matrix& queries, const Matrix& points, const Context& context);

}  // namespace hcov
