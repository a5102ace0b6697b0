#pragma once

#include <optional>
#include <string>
#include <vector>

#include "client/formats/columns.h"
#include "client/formats/raster.h"
#include "hcov/detail/matrix.h"
#include "hcov/detail/sparse.h"

namespace hcov {

struct TableOptions {
  /// Whether a missing value becomes NaN or an error.
  bool allow_missing = false;
  /// A number that marks a missing value, such as -999.
  std::optional<double> missing_value = std::nullopt;
  /// The number of rows that the caller needs, if known. It is not enforced: it settles whether
  /// empty rows are missing values or spacing.
  std::optional<Index> expected_rows = std::nullopt;
  /// Whether the caller puts a raster in order, and then checks it for missing values.
  bool allow_raster = false;
  /// Whether a column of text may stand for numbers: see Table::labels.
  bool allow_names = false;
};

/// The numbers of a file: finite, or NaN where they are missing.
struct Table {
  bool is_sparse = false;
  Matrix dense = {};
  SparseMatrix sparse = {};
  std::vector<std::string> warnings = {};
  std::optional<Raster> raster =
      {};  ///< From ESRI, TIFF and netCDF files, even if it has no axis in space.
  std::vector<std::string> labels =
      {};                  ///< If the file holds names, each value is a place in these.
  bool has_dates = false;  ///< Whether dates were read, as days since 1970-01-01.
  Calendar calendar = Calendar::kGregorian;
  Indices cell_counts = {};  ///< Along x, y and z, if a Geo-EAS header gives them.

  Index rows() const { return is_sparse ? sparse.rows() : dense.rows(); }
  Index cols() const { return is_sparse ? sparse.cols() : dense.cols(); }
};

/// Reads FILE or FILE:COLUMNS, whose contents tell its format. The result is sparse for the whole
/// of a sparse file. Errors give the file, the line and the cause.
Table ReadTable(const std::string& source, const TableOptions& options = {});
/// The same for the contents of the file.
Table ParseTable(const TableSource& source, std::string_view bytes, const TableOptions& options);

/// Refuses a sparse table too large to hold densely.
Matrix ToDense(const std::string& source, Table table);

}  // namespace hcov
