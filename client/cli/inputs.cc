#include "client/cli/inputs.h"

#include <algorithm>

#include "core/base/error.h"

namespace hcov::cli {

Option MissingOption() {
  return {"--missing", "V", "A number that marks missing values in the files, such as -999"};
}

Table Inputs::Read(const std::string& option, TableOptions options) {
  return ReadSource(option, arguments_.Text(option), options);
}

Table Inputs::ReadSource(const std::string& option, const std::string& source,
                         TableOptions options) {
  options.missing_value = arguments_.Number("--missing");
  try {
    Table table = ReadTable(source, options);
    for (const std::string& warning : table.warnings) {
      if (std::ranges::count(warnings_, warning) == 0) warnings_.push_back(warning);
    }
    return table;
  } catch (const Error& error) {
    Fail(error.code(), "{}: {}", option, error.what());
  }
}

Matrix Inputs::Dense(const std::string& option) {
  return ToDense(arguments_.Text(option), Read(option));
}

Matrix Inputs::Rows(const std::string& option, const Count& count, bool allow_missing) {
  Matrix values =
      ToDense(arguments_.Text(option),
              Read(option, {.allow_missing = allow_missing, .expected_rows = count.size}));
  if (values.rows() == 1 && values.cols() == count.size) values.resize(count.size, 1);
  if (values.rows() == count.size) return values;
  if (values.rows() == count.matrix_rows && values.size() == count.size) {
    if (values.rows() == values.cols()) {
      warnings_.push_back(fmt::format("{}: the matrix is square, and was read with a row per {}",
                                      option, count.matrix_row_noun));
    }
    return values.reshaped<Eigen::RowMajor>(count.size, 1);
  }
  std::string rule =
      fmt::format("it must have a row for each of the {} {}", count.size, count.noun);
  if (count.matrix_rows > 0) {
    rule += fmt::format(", or be {} by {} with a row per {}", count.matrix_rows,
                        count.size / count.matrix_rows, count.matrix_row_noun);
  }
  RefuseShape(option, values.rows(), values.cols(), rule);
}

Vector Inputs::Column(const std::string& option, const Count& count, bool allow_missing) {
  const Matrix values = Rows(option, count, allow_missing);
  if (values.cols() != 1) {
    RefuseShape(option, values.rows(), values.cols(),
                "it must have one column: choose it with FILE:COLUMN");
  }
  return values;
}

void Inputs::RefuseShape(const std::string& option, Index rows, Index cols,
                         const std::string& rule) const {
  Fail(ErrorCode::kInvalidArgument, "{}: {} has {} row{} and {} column{}; {}", option,
       arguments_.Text(option), rows, rows == 1 ? "" : "s", cols, cols == 1 ? "" : "s", rule);
}

}  // namespace hcov::cli
