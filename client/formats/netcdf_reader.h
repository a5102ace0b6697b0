#pragma once

#include <string_view>

#include "client/formats/columns.h"
#include "client/formats/table.h"

namespace hcov {

/// Classic, or HDF5 as netCDF-4 is.
bool IsNetcdf(std::string_view bytes);

/// Reads the variables that `source` lists, or the only one. Several become a column each. One has
/// a row for each along its first dimension, or along time if it has two.
Table ParseNetcdf(const TableSource& source, std::string_view bytes);

}  // namespace hcov
