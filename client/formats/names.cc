#include "client/formats/names.h"

#include <algorithm>
#include <limits>
#include <map>

#include "client/formats/number.h"
#include "client/formats/records.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

using Records = std::vector<Record>;

/// Without comments, and without blank lines at the end.
Records ReadRecords(std::string_view text, char delimiter) {
  Records rows;
  RecordReader reader(text, delimiter);
  for (Record row; reader.Next(row);) {
    if (!row.is_comment) rows.push_back(row);
  }
  while (!rows.empty() && rows.back().width() == 0) rows.pop_back();
  return rows;
}

/// The rows after any titles. Spaces separate cells only if a column is asked for.
Records SplitRows(const TableSource& source, std::string_view text) {
  for (const char delimiter : {';', '\t', '|', ',', kWhitespace}) {
    if (delimiter == kWhitespace && source.columns.empty()) break;
    Records rows = ReadRecords(text, delimiter);
    const Index width = rows.empty() ? 0 : rows.back().width();
    const auto first = std::ranges::find(rows, width, &Record::width);
    const auto fits = [&](const Record& row) { return row.width() == width || row.width() == 0; };
    if (width < 2 || first - rows.begin() > rows.end() - first ||
        !std::all_of(first, rows.end(), fits)) {
      continue;
    }
    rows.erase(rows.begin(), first);
    std::erase_if(rows, [](const Record& row) { return row.width() == 0; });
    return rows;
  }
  return ReadRecords(text, '\n');
}

bool HasNumber(const Record& row) {
  return std::ranges::any_of(row.cells, [](auto cell) { return ParseCell(cell).is_number(); });
}

std::string Unescaped(std::string_view cell) {
  std::string name(cell);
  for (std::size_t at = 0; (at = name.find("\"\"", at)) != std::string::npos; ++at) {
    name.erase(at, 1);
  }
  return name;
}

Table Number(const std::vector<std::string>& names) {
  std::map<std::string, double> places;
  for (const std::string& name : names) {
    if (!name.empty()) places[name];
  }
  Table table;
  for (auto& [name, place] : places) {
    place = static_cast<double>(table.labels.size());
    table.labels.push_back(name);
  }
  table.dense.resize(std::ssize(names), 1);
  for (Index row = 0; row < table.rows(); ++row) {
    table.dense(row, 0) =
        names[row].empty() ? std::numeric_limits<double>::quiet_NaN() : places[names[row]];
  }
  return table;
}

}  // namespace

std::optional<Table> ParseNames(const TableSource& source, std::string_view text,
                                std::optional<Index> expected_rows) {
  const Records rows = SplitRows(source, text);
  if (rows.empty()) return std::nullopt;
  const Index width = rows.back().width();
  std::vector<std::string> header(rows[0].cells.begin(), rows[0].cells.end());
  header.resize(width);
  Indices columns = SelectColumns(source, width, {header});
  if (source.columns.empty() && width == 2 && header[0].empty()) columns = {1};  // Row labels.
  if (columns.size() != 1) return std::nullopt;

  std::vector<std::string> names;
  Index lead = 0;
  for (const Record& row : rows) {
    names.push_back(row.width() == 0 ? "" : Unescaped(row.cells[columns[0]]));
    if (Lowercase(names.back()) == "nan") names.back().clear();
    // A line such as "1 2 land" is a row of a table, not a name.
    const std::string_view name = names.back();
    const Cell cell = ParseCell(width > 1 ? name : name.substr(0, name.find_first_of(" \t,;")));
    lead += (cell.kind == Cell::Kind::kText ? 1 : 0) - (cell.is_number() ? 1 : 0);
  }
  if (lead <= 0) return std::nullopt;

  // Among names a header looks like any other row, so the rest must tell.
  const bool is_named = !source.columns.empty() && !ParseInteger(source.columns);
  const bool is_sure = is_named || HasNumber(rows.back());
  const bool has_header =
      is_sure ? is_named || !HasNumber(rows[0])
              : expected_rows != std::ssize(names) && std::ranges::count(names, names[0]) == 1;
  const std::string first = names[0];
  if (has_header) names.erase(names.begin());
  // Empty lines at the end are missing names only if they make up the count.
  if (width == 1 && expected_rows > std::ssize(names) &&
      std::ranges::count(text, '\n') - (has_header ? 1 : 0) == expected_rows) {
    names.resize(*expected_rows);
  }

  Table table = Number(names);
  if (has_header && !is_sure) {
    table.warnings.push_back(fmt::format("{}, line {}: {} was taken for a header, not for a name",
                                         source.path, rows[0].line, Quoted(first)));
  }
  for (const std::string& name : table.labels) {
    if (ParseCell(name).kind != Cell::Kind::kMissing) continue;
    table.warnings.push_back(fmt::format(
        "{}: {} was read as a name; for none, leave the cell empty", source.path, Quoted(name)));
  }
  return table;
}

}  // namespace hcov
