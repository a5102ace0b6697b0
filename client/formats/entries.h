#pragma once

#include <cstdint>
#include <vector>

#include "hcov/detail/sparse.h"

namespace hcov {

struct SparseEntry {
  std::int32_t row = 0;
  std::int32_t column = 0;
  double value = 0;
};

/// Adds up repeated entries. Unlike Eigen's setFromTriplets, this takes no memory for each column.
SparseMatrix Compress(Index rows, Index cols, std::vector<SparseEntry> entries);

}  // namespace hcov
