#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "hcov/detail/matrix.h"

namespace hcov {

bool IsNpy(std::string_view bytes);

/// Reads an array of at most two dimensions, of any real type, byte order and layout. A 1-D array
/// becomes one column.
Matrix ParseNpy(const std::string& path, std::string_view bytes);

struct NpyArray {
  Indices shape;
  Vector values;  ///< With the last index fastest.
  bool is_boolean = false;
};

/// Reads an array of any shape, also an empty one.
NpyArray ParseNpyArray(const std::string& path, std::string_view bytes);

/// What comes before the float64 values of an array, row by row. A vector has no `columns`.
std::string NpyHeader(Index rows, std::optional<Index> columns);

/// Writes float64. One column becomes a 1-D array.
void WriteNpy(const std::string& path, ConstMatrixRef values);

}  // namespace hcov
