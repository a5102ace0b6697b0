#include "client/formats/text_table.h"

#include <algorithm>
#include <cmath>
#include <limits>
#include <span>

#include "client/formats/date.h"
#include "client/formats/layout.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

constexpr double kNan = std::numeric_limits<double>::quiet_NaN();

/// A cell that a message may have to point to.
struct Sighting {
  Index line = 0;
  std::string_view text;
};

/// A row with nothing in it, and the number of other rows before it.
struct EmptyRow {
  Index line = 0;
  Index position = 0;
  bool has_cells = false;  ///< Delimiters or quotes, unlike a blank line.
};

/// The first cell of each form in a column. They must not be mixed.
struct Forms {
  Sighting number;
  Sighting date;
  Sighting zoned;
  Sighting unzoned;  ///< With a time of day.
};

void Note(Sighting& first, const Record& row, Index column) {
  if (first.line == 0) first = {row.line, row.cells[column]};
}

/// Whether a column has no name and nothing in it, as after a trailing delimiter.
bool IsPadding(const TextLayout& layout, Index column) {
  if (!layout.names.empty() && !layout.names.back()[column].empty()) return false;
  RecordReader reader(layout.body, layout.delimiter);
  for (Record row; reader.Next(row);) {
    if (!row.is_comment && column < row.width() && !row.cells[column].empty()) return false;
  }
  return true;
}

class TextTableParser {
 public:
  TextTableParser(const TableSource& source, std::string_view text, const TableOptions& options)
      : source_(source), options_(options), layout_(DetectLayout(source.path, text)) {}

  Table Parse() {
    columns_ = source_.columns.empty() ? DefaultColumns()
                                       : SelectColumns(source_, layout_.width, layout_.names);
    forms_.resize(layout_.width);
    const std::size_t lines = std::ranges::count(layout_.body, '\n') + 1;
    values_.reserve(std::min(lines * columns_.size(), layout_.body.size()));
    RecordReader reader(layout_.body, layout_.delimiter, layout_.body_line);
    for (Record row; reader.Next(row);) {
      if (!row.is_comment) AddRow(row);
    }
    Require(rows_ > 0, "{}: no numbers found; a table needs at least one row of them",
            source_.path);
    CheckDecimalMarks();
    WarnOfTotals();
    Table table;
    table.cell_counts = layout_.cell_counts;
    table.has_dates = CheckDates();
    table.dense = Assemble(MissingRows());
    table.warnings = std::move(layout_.warnings);
    return table;
  }

 private:
  Indices DefaultColumns() {
    Index first = 0;
    Index end = layout_.width;
    while (end - first > 1 && IsPadding(layout_, end - 1)) --end;
    while (end - first > 1 && IsPadding(layout_, first)) ++first;
    // pandas and R write their row labels under an empty name.
    const auto is_unnamed = [](const auto& names) { return names[0].empty(); };
    if (first == 0 && end > 1 && !layout_.names.empty() &&
        std::ranges::all_of(layout_.names, is_unnamed)) {
      layout_.warnings.push_back(source_.path +
                                 ": the first column has no name, and was skipped as row labels");
      ++first;
    }
    Indices columns = AllIndices(end);
    columns.erase(columns.begin(), columns.begin() + first);
    return columns;
  }

  void AddRow(const Record& row) {
    if (row.is_empty()) {
      if (layout_.width == 1 || row.width() > 1) {
        empty_rows_.push_back({row.line, rows_, row.width() > 0});
      }
      return;
    }
    if (row.width() != layout_.width) CheckOnlyPaddingDiffers(row);
    for (const Index column : columns_) values_.push_back(ReadCell(row, column));
    if (rows_++ == 0) WarnOfDashes(row);
    last_label_ = {row.line, row.cells[0]};
  }

  // Under a header they may mean "no unit". With no count of rows to go by, nothing else tells.
  void WarnOfDashes(const Record& row) {
    const auto is_dash = [&](Index column) { return row.cells[column] == "-"; };
    if (options_.expected_rows || layout_.names.empty() ||
        !std::ranges::all_of(columns_, is_dash)) {
      return;
    }
    layout_.warnings.push_back(
        fmt::format("{}, line {}: the dashes were read as missing values; if they are units, "
                    "remove the line",
                    source_.path, row.line));
  }

  void WarnOfTotals() {
    const std::string label = Lowercase(last_label_.text);
    if (label != "total" && label != "sum" && label != "mean" && label != "average") return;
    layout_.warnings.push_back(fmt::format("{}, line {}: the row {} was read as data", source_.path,
                                           last_label_.line, Quoted(last_label_.text)));
  }

  void CheckOnlyPaddingDiffers(const Record& row) const {
    const auto is_empty = [](std::string_view cell) { return cell.empty(); };
    Require(row.width() > layout_.width &&
                std::ranges::all_of(std::span(row.cells).subspan(layout_.width), is_empty),
            "{}, line {}: the column count is {} in {}; every row must have {}", source_.path,
            row.line, row.width(), Quoted(Trim(row.text)), layout_.width);
  }

  double ReadCell(const Record& row, Index column) {
    const std::string_view text = row.cells[column];
    const Cell cell = ParseCell(text);
    if (cell.kind == Cell::Kind::kText) return ReadDate(row, column);
    if (cell.kind == Cell::Kind::kMissing || cell.value == options_.missing_value) {
      if (!options_.allow_missing) Refuse(row, column, "is a missing value; a number is needed");
      return kNan;
    }
    if (std::isinf(cell.value)) Refuse(row, column, "is infinite; it must be a finite number");
    Note(forms_[column].number, row, column);
    if (cell.kind == Cell::Kind::kDecimalComma) {
      if (comma_.line == 0) comma_ = {row.line, text};
      comma_is_decimal_ = comma_is_decimal_ || !CouldBeThousands(text);
    } else if (point_.line == 0 && text.find('.') != std::string_view::npos) {
      point_ = {row.line, text};
    }
    return cell.value;
  }

  double ReadDate(const Record& row, Index column) {
    if (!LooksLikeDate(row.cells[column])) RefuseText(row, column);
    if (source_.columns.empty() && columns_.size() > 1) {
      Refuse(row, column, "is not a number; choose the columns with FILE:COLUMNS");
    }
    std::string text(row.cells[column]);
    // A time of day, and then a zone, may have columns of their own.
    const auto cell_after = [&](Index step) {
      return column + step < row.width() ? row.cells[column + step] : std::string_view();
    };
    if (text.find(':') == std::string::npos && LooksLikeClock(cell_after(1))) {
      text += fmt::format(" {}", cell_after(1));
      const std::string_view next = cell_after(2);
      if ((next.size() == 6 && LooksLikeClock(next.substr(1))) || Lowercase(next) == "am" ||
          Lowercase(next) == "pm") {
        text += fmt::format(" {}", next);
      }
    }
    const std::optional<Date> date = ParseDate(text);
    if (!date) {
      Refuse(row, column,
             text.find_first_not_of("0123456789") == 4
                 ? "is not a valid date; write it as 2020-01-31 or 2020-01-31T18:30:00+01:00"
                 : "could have the day or the month first; write the year first, as in 2020-01-31");
    }
    Forms& forms = forms_[column];
    Note(forms.date, row, column);
    if (date->has_clock) Note(date->has_zone ? forms.zoned : forms.unzoned, row, column);
    return date->days;
  }

  /// Returns whether there are any.
  bool CheckDates() const {
    for (const Forms& forms : forms_) {
      Require(
          forms.date.line == 0 || forms.number.line == 0,
          "{}, line {}: {} is a date, but {} on line {} is a number; a column must hold one kind",
          source_.path, forms.date.line, Quoted(forms.date.text), Quoted(forms.number.text),
          forms.number.line);
      Require(
          forms.zoned.line == 0 || forms.unzoned.line == 0,
          "{}, line {}: {} has no time zone, but {} on line {} has; give it for all or for none",
          source_.path, forms.unzoned.line, Quoted(forms.unzoned.text), Quoted(forms.zoned.text),
          forms.zoned.line);
    }
    return std::ranges::any_of(forms_, [](const Forms& forms) { return forms.date.line > 0; });
  }

  [[noreturn]] void RefuseText(const Record& row, Index column) const {
    if (StartsLikeNumber(row.cells[column])) {
      Refuse(row, column,
             "is not a number; write it without units or thousands separators, or a date as "
             "2020-01-31");
    }
    Refuse(row, column,
           source_.columns.empty() && layout_.width > 1
               ? "is not a number; choose the columns with FILE:COLUMNS"
               : "is not a number");
  }

  [[noreturn]] void Refuse(const Record& row, Index column, std::string_view cause) const {
    Fail(ErrorCode::kInvalidArgument, "{}, line {}, column {}: {} {}", source_.path, row.line,
         column + 1, Quoted(row.cells[column]), cause);
  }

  void CheckDecimalMarks() const {
    if (comma_.line == 0) return;
    Require(point_.line == 0,
            "{}, line {}: {} has a comma, but {} on line {} has a point; use one decimal mark and "
            "no thousands separators",
            source_.path, comma_.line, Quoted(comma_.text), Quoted(point_.text), point_.line);
    Require(comma_is_decimal_ || layout_.delimiter == ';',
            "{}, line {}: the comma in {} could mark decimals or thousands; use decimal points and "
            "no thousands separators",
            source_.path, comma_.line, Quoted(comma_.text));
  }

  /// The empty rows that stand for missing values; the others are spacing. Taking one for the other
  /// shifts the rows below it, so the expected number of rows decides where it can.
  std::span<const EmptyRow> MissingRows() {
    const std::span<const EmptyRow> all = empty_rows_;
    if (options_.expected_rows == rows_) return {};
    const auto trailing = std::ranges::find(all, rows_, &EmptyRow::position);
    if (options_.allow_missing) {
      // With no count to go by, as in a series, rows of empty cells are data and blank lines not.
      auto end = options_.expected_rows == rows_ + std::ssize(all) ? all.end() : trailing;
      while (!options_.expected_rows && end != all.end() && end->has_cells) ++end;
      if (end == trailing) return {all.begin(), trailing};
      layout_.warnings.push_back(
          fmt::format("{}, line {}: the empty lines at the end were read as missing values",
                      source_.path, trailing->line));
      return {all.begin(), end};
    }
    for (const EmptyRow& row : std::span(all.begin(), trailing)) {
      Require(layout_.width > 1 || row.position == 0,
              "{}, line {}: an empty line is a missing value; a number is needed", source_.path,
              row.line);
    }
    return {};
  }

  Matrix Assemble(std::span<const EmptyRow> missing) const {
    const Eigen::Map<const RowMatrix> read(values_.data(), rows_, std::ssize(columns_));
    Matrix matrix(rows_ + std::ssize(missing), read.cols());
    Index out = 0;
    for (Index row = 0; row <= rows_; ++row) {
      for (; !missing.empty() && missing[0].position == row; missing = missing.subspan(1)) {
        matrix.row(out++).setConstant(kNan);
      }
      if (row < rows_) matrix.row(out++) = read.row(row);
    }
    return matrix;
  }

  const TableSource& source_;
  const TableOptions& options_;
  TextLayout layout_;
  Indices columns_;
  std::vector<double> values_;
  Index rows_ = 0;
  std::vector<EmptyRow> empty_rows_;
  std::vector<Forms> forms_;
  Sighting last_label_;
  Sighting point_;
  Sighting comma_;
  bool comma_is_decimal_ = false;
};

}  // namespace

Table ParseTextTable(const TableSource& source, std::string_view text,
                     const TableOptions& options) {
  return TextTableParser(source, text, options).Parse();
}

}  // namespace hcov
