#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "client/formats/columns.h"

namespace hcov {

/// A sheet of an .xlsx workbook as a text table, with a line for each of its rows. Nothing for any
/// other file. It takes the sheet's name off the columns of `source`, which may be SHEET!COLUMNS.
std::optional<std::string> ReadSheet(TableSource& source, std::string_view bytes);

}  // namespace hcov
