#pragma once

#include <string>
#include <string_view>

#include "client/formats/table.h"

namespace hcov {

bool IsEsriGrid(std::string_view text);

/// Reads an ESRI ASCII grid as it is stored, northern row first, with NaN for NODATA.
Table ParseEsriGrid(const std::string& path, std::string_view text);

}  // namespace hcov
