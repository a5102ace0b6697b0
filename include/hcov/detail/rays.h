#pragma once

#include "hcov/detail/context.h"
#include "hcov/detail/grid.h"
#include "hcov/detail/sparse.h"

namespace hcov {

/// The length of each straight ray within each cell. A row of `rays` holds the source's
/// coordinates, then the receiver's. A ray along an edge is shared evenly by the cells beside it.
SparseMatrix TraceRays(const Grid& grid, ConstMatrixRef rays, const Context& context = {});

}  // namespace hcov
