#pragma once

#include <optional>
#include <string>
#include <vector>

#include "core/base/matrix.h"
#include "core/base/sparse.h"

namespace hcov {

struct TableOptions {
  /// Whether a missing value becomes NaN or an error.
  bool allow_missing = false;
  /// A number that marks a missing value, such as -999.
  std::optional<double> missing_value = std::nullopt;
  /// The number of rows that the caller needs, if known. It is not enforced: it settles whether
  /// empty rows are missing values or spacing.
  std::optional<Index> expected_rows = std::nullopt;
};

/// The numbers of a file: finite, or NaN where they are missing.
struct Table {
  bool is_sparse = false;
  Matrix dense;
  SparseMatrix sparse;
  std::vector<std::string> warnings;

  Index rows() const { return is_sparse ? sparse.rows() : dense.rows(); }
  Index cols() const { return is_sparse ? sparse.cols() : dense.cols(); }
};

/// Reads FILE or FILE:COLUMNS, whose contents tell whether it is .npy, .npz, Matrix Market, Geo-EAS
/// or a delimited table. The result is sparse for the whole of a sparse file. Errors give the file,
/// the line and the cause.
Table ReadTable(const std::string& source, const TableOptions& options = {});

/// Refuses a sparse table too large to hold densely.
Matrix ToDense(const std::string& source, Table table);

}  // namespace hcov
