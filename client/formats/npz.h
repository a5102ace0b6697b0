#pragma once

#include <optional>
#include <string>
#include <string_view>

#include "client/formats/table.h"

namespace hcov {

/// Reads what scipy.sparse.save_npz writes, or an array of a NumPy archive: the only one, or the
/// one that `source` names in place of columns, which are then cleared. Empty if `bytes` is not a
/// ZIP archive of .npy files.
std::optional<Table> ParseNpz(TableSource& source, std::string_view bytes);

}  // namespace hcov
