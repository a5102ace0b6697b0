#include "client/formats/asc_writer.h"

#include <cmath>

#include "client/formats/csv.h"
#include "client/formats/file.h"
#include "core/base/error.h"

namespace hcov {
namespace {

constexpr std::string_view kWgs84 =
    R"(GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137.0,298.257223563]],)"
    R"(PRIMEM["Greenwich",0.0],UNIT["Degree",0.0174532925199433]])";

/// The first of -9999, -99999 and so on that no value becomes in single precision.
double NoDataMark(ConstMatrixRef values) {
  double mark = -9999;
  while (((values.array() - mark).abs() < 1e-6 * -mark).any()) mark = 10 * mark - 9;
  return mark;
}

void WriteLayer(const std::string& path, const Grid& grid, const Vector& values, double mark) {
  const GridAxis& x = grid.axes()[0];
  const GridAxis& y = grid.axes()[1];
  OutputFile file(path);
  // The decimal point of the mark tells GDAL that the values are not integers.
  file.Write(fmt::format(
      "ncols {}\nnrows {}\nxllcorner {}\nyllcorner {}\ncellsize {}\nNODATA_value {:.1f}\n", x.cells,
      y.cells, x.lower, y.lower, x.spacing(), mark));
  std::string line;
  for (Index row = y.cells - 1; row >= 0; --row) {
    line.clear();
    for (const double value : values.segment(row * x.cells, x.cells)) {
      AppendNumber(line, std::isnan(value) ? mark : value);
      line += ' ';
    }
    line.back() = '\n';
    file.Write(line);
  }
  file.Close();
}

}  // namespace

void CheckFitsAsc(const Domain& domain) {
  Require(domain.grid != nullptr && domain.grid->dimension() == 2,
          "--format: asc holds only a 2-D --grid; use netcdf, vtk or csv");
  const GridAxis& x = domain.grid->axes()[0];
  const GridAxis& y = domain.grid->axes()[1];
  // The file has one cell size, with which the top edge must land within a thousandth of a cell.
  Require(std::abs(x.spacing() - y.spacing()) * static_cast<double>(y.cells) <= 1e-3 * y.spacing(),
          "--format: asc holds only square cells, and these are {} by {}; use netcdf, which GIS "
          "programs also open",
          x.spacing(), y.spacing());
}

void WriteAsc(ResultFolder& folder, const std::string& stem, const ResultField& field,
              const Domain& domain) {
  const double mark = NoDataMark(field.values);
  ForEachLayer(stem, field, domain, mark, [&](const std::string& name, const Vector& values) {
    WriteLayer(folder.Stage(name + ".asc"), *domain.grid, values, mark);
    if (domain.lonlat) WriteFile(folder.Stage(name + ".prj"), kWgs84);
  });
}

}  // namespace hcov
