#pragma once

#include <string>
#include <string_view>

#include "client/formats/table.h"

namespace hcov {

bool IsMatrixMarket(std::string_view text);

/// Reads a coordinate or array file; real, integer or pattern; general, symmetric or
/// skew-symmetric. Repeated entries add up.
Table ParseMatrixMarket(const std::string& path, std::string_view text);

void WriteMatrixMarket(const std::string& path, const SparseMatrix& matrix);

}  // namespace hcov
