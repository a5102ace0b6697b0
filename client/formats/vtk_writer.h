#pragma once

#include "client/formats/field.h"
#include "client/formats/result_folder.h"

namespace hcov {

/// Refuses points that have no coordinates, or more than three.
void CheckFitsVtk(const Domain& domain);

/// A binary legacy VTK file for each time, STEM[_tTIME].vtk, with an array for each column.
void WriteVtk(ResultFolder& folder, const std::string& stem, const ResultField& field,
              const Domain& domain);

}  // namespace hcov
