#pragma once

#include "client/formats/field.h"
#include "client/formats/result_folder.h"

namespace hcov {

/// Refuses all but a 2-D grid of square cells.
void CheckFitsAsc(const Domain& domain);

/// An ESRI ASCII grid for each column and time: STEM[_COLUMN][_tTIME].asc, with a .prj for lon/lat.
void WriteAsc(ResultFolder& folder, const std::string& stem, const ResultField& field,
              const Domain& domain);

}  // namespace hcov
