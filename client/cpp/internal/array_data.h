#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "hcov/detail/client/array.h"

namespace hcov::client {

/// Raw bytes that someone else owns, and their digest.
struct Blob {
  std::string_view bytes;
  std::string digest;
};

struct ArrayData {
  Matrix values;
  Blob blob;
};

/// Consecutive rows of a sparse matrix.
struct PieceData {
  std::vector<Index> offsets;  ///< From the piece's first entry.
  Blob row_offsets = {};
  Blob column_indices = {};
  Blob entries = {};
};

struct SparseArrayData {
  SparseMatrix values;
  std::vector<PieceData> pieces;
};

}  // namespace hcov::client
