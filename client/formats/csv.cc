#include "client/formats/csv.h"

#include <fmt/format.h>

#include <array>
#include <charconv>
#include <cmath>

#include "client/formats/file.h"
#include "client/formats/number.h"

namespace hcov {
namespace {

bool IsOneOf(char c, std::string_view set) { return set.find(c) != std::string_view::npos; }

/// An apostrophe goes before each sign that could start a formula. A spreadsheet that is set to
/// another separator ignores our quotes, so a cell may also start after any of those.
std::string TextCell(std::string_view text) {
  const std::optional<double> number = ParseNumber(text);
  const bool is_number = number && std::isfinite(*number);
  std::string cell;
  bool at_start = true;
  for (const char c : text) {
    if (at_start && !is_number && IsOneOf(c, "=+-@")) cell += '\'';
    at_start = IsOneOf(c, ";\t\r\n") || (at_start && IsOneOf(c, " \""));
    cell.append(c == '"' ? 2 : 1, c);
  }
  return cell.find_first_of(",\";\t\r\n") == std::string::npos ? cell : '"' + cell + '"';
}

void WriteLine(OutputFile& file, std::string& cells) {
  cells.back() = '\n';
  file.Write(cells);
  cells.clear();
}

void WriteHeader(OutputFile& file, const std::vector<std::string>& names) {
  std::string line;
  for (const std::string& name : names) line += TextCell(name) + ',';
  WriteLine(file, line);
}

void AppendCell(std::string& line, double value) {
  AppendNumber(line, value);
  line += ',';
}

/// ISO 8601, all to the day, to the second or to the millisecond.
std::vector<std::string> IsoDates(const TimeAxis& time) {
  std::vector<std::string> dates;
  std::size_t unneeded = std::string_view("T00:00:00.000").size();
  for (const double day : time.values) {
    const std::string& date = dates.emplace_back(FormatDate(day, time.calendar));
    if (!date.ends_with("T00:00:00.000"))
      unneeded = std::min<std::size_t>(unneeded, date.ends_with(".000") ? 4 : 0);
  }
  for (std::string& date : dates) date.resize(date.size() - unneeded);
  return dates;
}

void AppendCoordinates(std::string& line, const Domain& domain, Index point) {
  if (domain.grid != nullptr) {
    Index cell = domain.cells != nullptr ? (*domain.cells)[point] : point;
    for (const GridAxis& axis : domain.grid->axes()) {
      AppendCell(line, axis.centre(cell % axis.cells));
      cell /= axis.cells;
    }
  } else if (domain.points != nullptr) {
    for (const double coordinate : domain.points->row(point)) AppendCell(line, coordinate);
  }
}

}  // namespace

void AppendNumber(std::string& text, double value) {
  // A spreadsheet would take "-nan" for a formula.
  if (std::isnan(value)) value = std::abs(value);
  std::array<char, 32> digits;
  text.append(digits.begin(), std::to_chars(digits.begin(), digits.end(), value).ptr);
}

void WriteCsv(const std::string& path, const std::vector<std::string>& names, ConstMatrixRef values,
              const ColumnLabels& labels) {
  OutputFile file(path);
  WriteHeader(file, names);
  std::string line;
  for (Index row = 0; row < values.rows(); ++row) {
    for (Index column = 0; column < values.cols(); ++column) {
      const double value = values(row, column);
      if (const auto found = labels.find(column); found != labels.end()) {
        line += TextCell(found->second.at(static_cast<std::size_t>(value))) + ',';
      } else {
        AppendCell(line, value);
      }
    }
    WriteLine(file, line);
  }
  file.Close();
}

std::vector<std::string> TimeCells(const TimeAxis& time) {
  if (time.dated) return IsoDates(time);
  std::vector<std::string> cells(time.count);
  for (Index t = 0; t < time.count; ++t) {
    AppendNumber(cells[t], time.values.size() > 0 ? time.values[t] : static_cast<double>(t + 1));
  }
  return cells;
}

void WriteCsv(const std::string& path, const ResultField& field, const Domain& domain) {
  const TimeAxis& time = domain.time;
  std::vector<std::string> names = domain.AxisNames();
  if (time.count > 0) names.push_back(time.values.size() > 0 ? time.name : time.name + "_number");
  for (std::string& name : NumberedNames(field.name, field.values.cols())) {
    names.push_back(std::move(name));
  }
  OutputFile file(path);
  WriteHeader(file, names);
  const std::vector<std::string> times = TimeCells(time);
  std::string line;
  for (Index row = 0; row < field.values.rows(); ++row) {
    if (field.on_layer && row % domain.size == 0) field.on_layer();
    AppendCoordinates(line, domain, row % domain.size);
    if (time.count > 0) (line += times[row / domain.size]) += ',';
    for (const double value : field.values.row(row)) AppendCell(line, value);
    WriteLine(file, line);
  }
  file.Close();
}

}  // namespace hcov
