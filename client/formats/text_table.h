#pragma once

#include <string_view>

#include "client/formats/columns.h"
#include "client/formats/table.h"

namespace hcov {

/// Reads a delimited, whitespace or Geo-EAS table. Columns that are not selected may hold anything.
Table ParseTextTable(const TableSource& source, std::string_view text, const TableOptions& options);

}  // namespace hcov
