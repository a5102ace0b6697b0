#include "client/formats/table.h"

#include <algorithm>
#include <array>
#include <cmath>
#include <limits>

#include "client/formats/esri_reader.h"
#include "client/formats/file.h"
#include "client/formats/geotiff.h"
#include "client/formats/matrix_market.h"
#include "client/formats/names.h"
#include "client/formats/netcdf_reader.h"
#include "client/formats/npy.h"
#include "client/formats/npz.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "client/formats/text_table.h"
#include "client/formats/workbook.h"
#include "core/base/error.h"

namespace hcov {
namespace {

void CheckValues(const std::string& path, const TableOptions& options, Matrix& values) {
  if (options.missing_value) {
    // The mark may have been stored in single precision.
    const double mark = *options.missing_value;
    const double rounded = ToSingle(mark);
    std::ranges::replace_if(
        values.reshaped(), [&](double value) { return value == mark || value == rounded; },
        std::numeric_limits<double>::quiet_NaN());
  }
  for (Index column = 0; column < values.cols(); ++column) {
    for (Index row = 0; row < values.rows(); ++row) {
      const double value = values(row, column);
      if (std::isfinite(value) || (std::isnan(value) && options.allow_missing)) continue;
      Fail(ErrorCode::kInvalidArgument, "{}, row {}, column {}: {}; it must be a finite number",
           path, row + 1, column + 1, value);
    }
  }
}

/// Applies the column list and the rules on values to a file that has no names.
Table FinishArray(const TableSource& source, const TableOptions& options, Table table) {
  if (!source.columns.empty()) {
    const Indices columns = SelectColumns(source, table.cols(), {});
    const Matrix all = ToDense(source.path, std::move(table));
    table = {};
    table.dense = all(Eigen::all, columns);
  }
  CheckValues(source.path, options, table.dense);
  return table;
}

/// Warns of a customary mark for missing values that lies far beyond the rest of its column.
void WarnOfMarks(const std::string& path, Table& table) {
  constexpr std::array kMarks = {
      -99.0,   -999.0,   -999.25,       -999.9,   -999.99,  -999.999,   -999.9999,  -9999.0,
      -9999.9, -9999.99, -32767.0,      -32768.0, -99999.0, -999999.0,  -9966699.0, -1e20,
      -1e21,   -1e30,    -3.4028235e38, 1e20,     1e30,     1.70141e38, 9.96921e36};
  for (const auto& column : table.dense.colwise()) {
    for (const double sign : {-1, 1}) {
      double farthest = 0;
      for (const double value : column)
        farthest = sign * value > sign * farthest ? value : farthest;
      const auto is_it = [&](double mark) {
        return std::abs(farthest / mark - 1) < (std::abs(mark) > 1e30 ? 1e-6 : 0) ||
               farthest == mark || farthest == ToSingle(mark);
      };
      const auto* mark = std::ranges::find_if(kMarks, is_it);
      const auto is_near = [&](double value) {
        return value != farthest && value / farthest > 0.5;
      };
      if (mark == kMarks.end() || std::any_of(column.begin(), column.end(), is_near)) continue;
      table.warnings.push_back(fmt::format(
          "{0}: {1} was read as a number; if it marks missing values, pass --missing={1}", path,
          farthest == ToSingle(*mark) ? *mark : farthest));
      return;
    }
  }
}

Table FinishRaster(const std::string& path, TableOptions options, Table table) {
  const Raster& raster = *table.raster;
  if (options.allow_raster && !raster.space.empty()) {
    options.allow_missing = true;
  } else {
    // Along one axis the stored order is that of any table; a series at one place has none.
    Index cells = 1;
    for (const RasterAxis& axis : raster.space) cells *= axis.size;
    const bool is_map = raster.space.size() > 1 || (raster.time.size > 1 && raster.other.size > 1);
    Require(cells == 1 || !is_map,
            "{}: this is a raster, which can give only a value per cell of a --grid", path);
  }
  CheckValues(path, options, table.dense);
  return table;
}

Table ParseNumbersOrNames(const TableSource& source, std::string_view text,
                          const TableOptions& options) {
  try {
    return ParseTextTable(source, text, options);
  } catch (const Error&) {
    std::optional<Table> names;
    try {
      if (options.allow_names) names = ParseNames(source, text, options.expected_rows);
    } catch (const Error&) {
      if (std::ranges::none_of(text, IsDigit)) throw;  // Else the first error tells more.
    }
    if (!names) throw;
    return *std::move(names);
  }
}

}  // namespace

Table ParseTable(const TableSource& source, std::string_view bytes, const TableOptions& options) {
  if (IsNpy(bytes)) {
    Table table;
    table.dense = ParseNpy(source.path, bytes);
    return FinishArray(source, options, std::move(table));
  }
  if (IsNetcdf(bytes)) return FinishRaster(source.path, options, ParseNetcdf(source, bytes));
  if (IsTiff(bytes)) return FinishRaster(source.path, options, ParseGeoTiff(source, bytes));
  TableSource rest = source;
  if (const std::optional<std::string> sheet = ReadSheet(rest, bytes))
    return ParseNumbersOrNames(rest, *sheet, options);
  if (std::optional<Table> table = ParseNpz(rest, bytes)) {
    return FinishArray(rest, options, *std::move(table));
  }
  const std::string name = Lowercase(source.path);
  Require(!name.ends_with(".npz"), "{}: this is no archive of arrays; it is cut short or damaged",
          source.path);
  Require(!name.ends_with(".npy"), "{}: this does not start as a .npy file does", source.path);
  std::string storage;
  const std::string_view text = DecodeText(source.path, bytes, storage);
  if (IsMatrixMarket(text) || name.ends_with(".mtx")) {
    return FinishArray(source, options, ParseMatrixMarket(source.path, text));
  }
  if (IsEsriGrid(text)) {
    Require(source.columns.empty(), "{}: an ESRI grid has no columns to choose", source.path);
    return FinishRaster(source.path, options, ParseEsriGrid(source.path, text));
  }
  return ParseNumbersOrNames(source, text, options);
}

Table ReadTable(const std::string& source, const TableOptions& options) {
  const TableSource parsed = TableSource::Parse(source);
  Table table = ParseTable(parsed, InputFile(parsed.path).bytes(), options);
  if (!table.has_dates) WarnOfMarks(source, table);
  return table;
}

Matrix ToDense(const std::string& source, Table table) {
  constexpr Index kMaxEntries = Index{1} << 28;
  if (!table.is_sparse) return std::move(table.dense);
  Require(table.rows() * table.cols() <= kMaxEntries,
          "{}: {} x {}; a sparse file used as a dense matrix may have at most {} entries", source,
          table.rows(), table.cols(), kMaxEntries);
  return table.sparse.toDense();
}

}  // namespace hcov
