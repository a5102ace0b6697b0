#pragma once

#include <string>
#include <string_view>

#include "client/cpp/array.h"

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

struct SparseArrayData {
  SparseMatrix values;
  Blob row_offsets;
  Blob column_indices;
  Blob entries;
};

}  // namespace hcov::client
