#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

/// The header rows of a table, such as names and then units. Each has a cell for every column.
using NameRows = std::vector<std::vector<std::string>>;

/// FILE or FILE:COLUMNS.
struct TableSource {
  /// A file whose own name holds a colon is taken whole.
  static TableSource Parse(const std::string& source);

  std::string path;
  std::string columns;  ///< Empty for all.
};

/// The columns, from 0, of a list such as "x,y" or "1-4,7". A name matches in any letter case, and
/// without the unit or description that follows it.
Indices SelectColumns(const TableSource& source, Index width, const NameRows& names);

}  // namespace hcov
