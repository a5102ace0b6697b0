#pragma once

#include "client/formats/field.h"

namespace hcov {

/// Refuses to go on without the netCDF library.
void RequireNetcdf();

/// One CF variable over (column, time, z, y, x) or (column, time, point), less those it lacks.
void WriteNetcdf(const std::string& path, const ResultField& field, const Domain& domain);

/// A variable over `row` for each of `columns`. Without those it is one variable, `name`, over
/// `row` or (`row`, `column`).
void WriteNetcdf(const std::string& path, const std::string& name, ConstMatrixRef values,
                 const std::vector<std::string>& columns);

}  // namespace hcov
