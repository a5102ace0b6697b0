#include "client/cli/inputs.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>

#include "core/base/error.h"

namespace hcov::cli {
namespace {

void CheckTimes(const std::string& source, const RasterAxis& time, const Count& count) {
  constexpr double kSecond = 1.0 / 86400;
  if (count.times == 0 || time.centres.size() != count.times) return;
  if (count.dates.size() == 0) {
    Require(std::is_sorted(time.centres.begin(), time.centres.end()),
            "{}: its times do not ascend; give them as --times, to show their order", source);
    return;
  }
  for (Index i = 0; i < count.times; ++i) {
    const double shift = time.centres[i] - count.dates[i];
    Require(std::abs(shift) <= kSecond,
            "{}: its time {} differs from that of --times by {:.6g} days; they must be the same",
            source, i + 1, shift);
  }
}

Matrix Arrange(const std::string& source, const Table& table, const Count& count,
               bool allow_missing) {
  const Cells& cells = *count.cells;
  const Index times = std::max<Index>(count.times, 1);
  Require(table.raster->time.size == times, "{}: the raster has {} time{}, but must have {}",
          source, table.raster->time.size, table.raster->time.size == 1 ? "" : "s", times);
  Matrix values = ArrangeOnGrid(source, *table.raster, table.dense, cells.grid, cells.lonlat);
  if (!cells.kept.empty()) {
    Indices rows;
    for (Index time = 0; time < times; ++time) {
      for (const Index cell : cells.kept) rows.push_back(time * cells.grid.size() + cell);
    }
    values = values(rows, Eigen::all).eval();
  }
  if (allow_missing || !values.hasNaN()) return values;
  Index row = 0;
  while (!values.row(row).hasNaN()) ++row;
  const Index point = row % (values.rows() / times);
  const Vector centre = cells.grid.Centres().row(cells.kept.empty() ? point : cells.kept[point]);
  Fail(ErrorCode::kInvalidArgument,
       "{}: the cell at ({:.10g}) has no value; fill it, or leave it out with --mask", source,
       fmt::join(centre.begin(), centre.end(), ", "));
}

}  // namespace

Option MissingOption() {
  return {"--missing", "V", "A number that marks missing values in the files, such as -999"};
}

void Inputs::Warn(const std::string& warning) {
  if (std::ranges::count(warnings_, warning) == 0) warnings_.push_back(warning);
}

Table Inputs::Read(const std::string& option, TableOptions options) {
  return ReadSource(option, arguments_.Text(option), options);
}

Table Inputs::ReadSource(const std::string& option, const std::string& source,
                         TableOptions options) {
  options.missing_value = arguments_.Number("--missing");
  try {
    Table table = ReadTable(source, options);
    for (const std::string& warning : table.warnings) Warn(warning);
    return table;
  } catch (const Error& error) {
    Fail(error.code(), "{}: {}", option, error.what());
  }
}

std::pair<Table, bool> Inputs::ReadFor(const std::string& option, const std::string& source,
                                       const Count& count, TableOptions options) {
  options.allow_raster = count.cells.has_value();
  std::pair<Table, bool> read = {ReadSource(option, source, options), false};
  auto& [table, is_arranged] = read;
  if (!table.raster) return read;
  const std::string place = fmt::format("{}: {}", option, source);
  CheckTimes(place, table.raster->time, count);
  is_arranged = count.cells && !table.raster->space.empty();
  if (is_arranged) table.dense = Arrange(place, table, count, options.allow_missing);
  return read;
}

Matrix Inputs::Dense(const std::string& option) {
  return ToDense(arguments_.Text(option), Read(option));
}

Matrix Inputs::Rows(const std::string& option, const Count& count, bool allow_missing,
                    Names* names) {
  const std::string source = arguments_.Text(option);
  Table table = ReadFor(option, source, count,
                        {.allow_missing = allow_missing,
                         .expected_rows = count.size,
                         .allow_names = names != nullptr})
                    .first;
  if (names != nullptr) *names = table.labels;
  const bool has_dimensions = table.raster.has_value();
  Matrix values = ToDense(source, std::move(table));
  if (values.rows() == 1 && values.cols() == count.size) values.resize(count.size, 1);
  if (values.rows() == count.size) return values;
  if (values.rows() == count.matrix_rows && values.size() == count.size) {
    Require(!has_dimensions || count.times > 0,
            "{}: {}: no coordinates tell which of its dimensions are x and y, or how they run",
            option, source);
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

Vector Inputs::Column(const std::string& option, const Count& count, bool allow_missing,
                      Names* names) {
  const Matrix values = Rows(option, count, allow_missing, names);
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
