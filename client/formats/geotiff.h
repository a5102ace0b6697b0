#pragma once

#include <string>
#include <string_view>

#include "client/formats/field.h"
#include "client/formats/table.h"

namespace hcov {

bool IsTiff(std::string_view bytes);

/// The first image, as a raster. `source` may choose bands, as it does columns.
Table ParseGeoTiff(const TableSource& source, std::string_view bytes);

/// Refuses all but a 2-D grid, and a system without the library.
void CheckFitsGeoTiff(const Domain& domain);
/// One band of doubles, with NaN for no data.
void WriteGeoTiff(const std::string& path, const Domain& domain, const Vector& values);

}  // namespace hcov
