#include "client/cli/inputs.h"

#include <fmt/format.h>

#include <algorithm>
#include <cmath>
#include <filesystem>

#include "client/formats/columns.h"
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

void CheckCellCounts(const std::string& source, Indices stated, const Grid& grid) {
  Indices counts;
  for (const GridAxis& axis : grid.axes()) counts.push_back(axis.cells);
  std::erase(stated, 1);
  std::erase(counts, 1);
  // Another number of cells is no map of this grid, and is refused by its count if it must be one.
  double product = 1;
  for (const Index count : stated) product *= static_cast<double>(count);
  Require(stated.size() < 2 || stated == counts || product != static_cast<double>(grid.size()),
          "{}: its header gives {} cells, but the grid has {}", source, fmt::join(stated, " by "),
          fmt::join(counts, " by "));
}

Matrix Arrange(const std::string& source, const Table& table, const Count& count,
               bool allow_missing, bool crop) {
  const Cells& cells = *count.cells;
  Raster raster = *table.raster;
  if (AreFootprints(table, count)) std::swap(raster.time, raster.other);
  const Index times = raster.time.size;
  const Index needed = std::max<Index>(count.times, 1);
  Require(times == needed || (times == 1 && (count.repeats || AreFootprints(table, count))),
          "{}: the raster has {} time{}, but must have {}", source, times, times == 1 ? "" : "s",
          needed);
  Matrix values = ArrangeOnGrid(source, raster, table.dense, cells.grid, cells.lonlat, crop);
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

bool AreFootprints(const Table& table, const Count& count) {
  return count.footprints && table.raster && !table.raster->space.empty() &&
         table.raster->time.size > 1 && table.raster->other.size == 1;
}

void Inputs::Warn(const std::string& warning) {
  if (std::ranges::count(*warnings_, warning) == 0) warnings_->push_back(warning);
}

const Arguments* Inputs::FindTable(const std::string& name) const {
  for (const Arguments* table : whole_.Sections("tables")) {
    if (table->Text("--name") == name) return table;
  }
  return nullptr;
}

bool Inputs::Exists(const std::string& source) const {
  std::error_code ignored;
  return FindTable(source) != nullptr ||
         std::filesystem::exists(TableSource::Parse(source).path, ignored);
}

Table Inputs::Read(const std::string& option, TableOptions options) {
  return ReadSource(option, arguments_.Text(option), options);
}

Table Inputs::ReadSource(const std::string& option, const std::string& source,
                         TableOptions options) {
  return Load(option, source, nullptr, options, /*crop=*/false, 0).first;
}

std::pair<Table, bool> Inputs::ReadFor(const std::string& option, const std::string& source,
                                       const Count& count, TableOptions options) {
  options.allow_raster = count.cells.has_value();
  return Load(option, source, &count, options, /*crop=*/false, 0);
}

// NOLINTBEGIN(misc-no-recursion): tables may be made of tables, to a limited depth.

Inputs::Reading Inputs::Load(const std::string& option, const std::string& source,
                             const Count* count, TableOptions options, bool crop, int depth) {
  if (const Arguments* recipe = FindTable(source)) {
    constexpr int kDeepest = 8;
    Require(depth < kDeepest, "{}: the table '{}' is made of itself, or of too many others", option,
            source);
    return Derive(option, *recipe, count, options, crop || recipe->Has("--crop"), depth + 1);
  }
  options.missing_value = whole_.Number("--missing");
  Reading read = {At(option, [&] { return ReadTable(source, options); }), false};
  auto& [table, is_arranged] = read;
  for (const std::string& warning : table.warnings) Warn(warning);
  if (table.raster && projection_->keys.empty()) *projection_ = table.raster->projection;
  if (count == nullptr) return read;
  const std::string place = fmt::format("{}: {}", option, source);
  if (count->cells) CheckCellCounts(place, table.cell_counts, count->cells->grid);
  if (!table.raster) return read;
  if (const RasterAxis& time = table.raster->time;
      time.centres.size() > 1 && count->dates.size() > 0) {
    RequireSameCalendar(place + " and --times", time.calendar, count->calendar);
  }
  if (!AreFootprints(table, *count)) CheckTimes(place, table.raster->time, *count);
  is_arranged = count->cells && !table.raster->space.empty();
  if (is_arranged) table.dense = Arrange(place, table, *count, options.allow_missing, crop);
  return read;
}

Inputs::Reading Inputs::Derive(const std::string& option, const Arguments& recipe,
                               const Count* count, TableOptions options, bool crop, int depth) {
  const std::optional<double> fill = recipe.Number("--fill");
  TableOptions own = options;
  own.allow_missing = own.allow_missing || fill;
  Reading read = Load(option, recipe.Text("--file"), count, own, crop, depth);
  Table& table = read.first;
  if (table.is_sparse && (recipe.Has("--minus") || recipe.Has("--least"))) {
    table = {.dense = ToDense(recipe.Text("--file"), std::move(table))};
  }
  if (fill) table.dense = table.dense.array().isNaN().select(*fill, table.dense);
  if (recipe.Has("--minus")) {
    auto [other, is_arranged] = Load(option, recipe.Text("--minus"), count, options, crop, depth);
    // Rasters as they are stored may run in different directions.
    Require(other.rows() == table.rows() && other.cols() == table.cols() &&
                is_arranged == read.second &&
                (is_arranged || !other.raster || other.raster->space.empty()),
            "{}: the table '{}': 'file' and 'minus' must have the same shape, or both be rasters "
            "on the grid",
            option, recipe.Text("--name"));
    table.dense -= ToDense(recipe.Text("--minus"), std::move(other));
  }
  if (const std::optional<double> least = recipe.Number("--least")) {
    table.dense = (table.dense.array() < *least).select(*least, table.dense);
  }
  const double factor = recipe.Number("--factor").value_or(1);
  table.dense *= factor;
  table.sparse *= factor;
  return read;
}

// NOLINTEND(misc-no-recursion)

Matrix Inputs::Dense(const std::string& option) {
  return ToDense(arguments_.Text(option), Read(option));
}

Table Inputs::ReadRows(const std::string& option, const Count& count, bool allow_missing,
                       bool allow_names) {
  return ReadFor(option, arguments_.Text(option), count,
                 {.allow_missing = allow_missing,
                  .expected_rows = count.size / std::max<Index>(count.variables, 1),
                  .allow_names = allow_names})
      .first;
}

Matrix Inputs::Rows(const std::string& option, const Count& count, bool allow_missing,
                    Names* names) {
  Table table = ReadRows(option, count, allow_missing, names != nullptr);
  if (names != nullptr) *names = table.labels;
  return Fitted(option, count, std::move(table));
}

Matrix Inputs::Fitted(const std::string& option, const Count& count, Table table) {
  const std::string source = arguments_.Text(option);
  const bool has_dimensions = table.raster.has_value();
  Matrix values = ToDense(source, std::move(table));
  if (values.rows() == 1 && values.cols() == count.size) values.resize(count.size, 1);
  if (values.rows() == count.size) return values;
  if (values.cols() == count.variables && values.size() == count.size) return values.reshaped();
  if (count.repeats && values.cols() == 1 && values.rows() * count.times == count.size) {
    return values.replicate(count.times, 1);
  }
  if (values.rows() == count.matrix_rows && values.size() == count.size) {
    Require(!has_dimensions || count.times > 0,
            "{}: {}: no coordinates tell which of its dimensions are x and y, or how they run",
            option, source);
    if (values.rows() == values.cols()) {
      Warn(fmt::format("{}: the matrix is square, and was read with a row per {}", option,
                       count.matrix_row_noun));
    }
    return values.reshaped<Eigen::RowMajor>(count.size, 1);
  }
  std::string rule =
      fmt::format("it must have a row for each of the {} {}", count.size, count.noun);
  if (count.variables > 0) {
    rule += fmt::format(", or be {} by {} with a column per variable", count.size / count.variables,
                        count.variables);
  }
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
