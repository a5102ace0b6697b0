#pragma once

#include <vector>

#include "core/model/prior_source.h"

namespace hcov {

/// P Q Pᵀ for a plainer prior Q, as in PickedCovariance.
struct Piece {
  Prior prior;
  Indices picks;
};

/// What a kernel is the sum of, less its overall variance and its scale: a zone has a piece on its
/// own points, and a kernel on levels has products D ⊗ E. Others have none, and so has one whose
/// levels are too many. `method` is that of the whole.
Cached<std::vector<Piece>> PiecesOf(const PriorSource& prior, Method method);

}  // namespace hcov
