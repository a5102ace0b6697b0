#pragma once

#include <optional>
#include <string_view>

#include "client/formats/columns.h"
#include "client/formats/table.h"

namespace hcov {

/// Reads a column of a text table as names, unless at least half its entries are numbers. The table
/// holds the place of each in `Table::labels`, which are sorted, or NaN for an empty cell.
std::optional<Table> ParseNames(const TableSource& source, std::string_view text,
                                std::optional<Index> expected_rows);

}  // namespace hcov
