#pragma once

#include <string>
#include <vector>

#include "core/base/matrix.h"

namespace hcov {

/// Writes a header of plain names, then each value with the fewest digits that read back exactly.
void WriteCsv(const std::string& path, const std::vector<std::string>& names,
              ConstMatrixRef values);

}  // namespace hcov
