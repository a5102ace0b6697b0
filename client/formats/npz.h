#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "client/formats/table.h"

namespace hcov {

/// Reads what scipy.sparse.save_npz writes, in CSR, CSC or COO format, or a NumPy archive of one
/// array. Empty if `bytes` is not a ZIP archive of .npy files.
std::optional<Table> ParseNpz(const std::string& path, std::string_view bytes);

}  // namespace hcov
