#include "client/formats/layout.h"

#include <algorithm>
#include <cctype>
#include <map>
#include <optional>
#include <span>

#include "client/formats/date.h"
#include "client/formats/number.h"
#include "client/formats/text.h"
#include "core/base/error.h"

namespace hcov {
namespace {

using Records = std::vector<Record>;

bool IsNumber(std::string_view cell) { return ParseCell(cell).is_number(); }
bool IsText(std::string_view cell) { return ParseCell(cell).kind == Cell::Kind::kText; }
bool IsValue(std::string_view cell) { return IsNumber(cell) || LooksLikeDate(cell); }
bool IsOtherText(std::string_view cell) { return IsText(cell) && !LooksLikeDate(cell); }
// As a name, and in no other case than this, it is no missing value.
bool IsSodium(std::string_view cell) { return cell == "Na"; }
bool HasNumber(const Record& record) {
  return !record.is_comment && std::ranges::any_of(record.cells, IsValue);
}

/// The first records: enough of them to get past any titles and far into the data.
Records Sample(const TextLayout& layout, char delimiter) {
  constexpr Index kRowsWithNumbers = 200;
  constexpr std::ptrdiff_t kMaxBytes = 1 << 20;
  Records sample;
  RecordReader reader(layout.body, delimiter, layout.body_line);
  Index rows = 0;
  for (Record record; rows < kRowsWithNumbers && reader.Next(record);) {
    rows += HasNumber(record) ? 1 : 0;
    sample.push_back(record);
    if (record.text.data() - layout.body.data() > kMaxBytes && sample.size() > 4) break;
  }
  return sample;
}

/// The rows that hold numbers and have the commonest width among such rows.
Records TypicalRows(Records rows) {
  std::erase_if(rows, [](const Record& row) { return !HasNumber(row); });
  std::map<Index, Index> votes;
  Index width = 0;
  for (const Record& row : rows) {
    if (++votes[row.width()] > votes[width]) width = row.width();
  }
  std::erase_if(rows, [&](const Record& row) { return row.width() != width; });
  return rows;
}

/// Whether a cell, such as the "5 2" of "1,5 2,5", shows that the row was split in wrong places.
bool IsBadlySplit(std::string_view cell) {
  if (cell.ends_with(',')) return true;
  Record words;
  return RecordReader(cell, kWhitespace).Next(words) && words.width() > 1 &&
         std::ranges::all_of(words.cells, IsNumber);
}

bool SplitsWell(const TextLayout& layout, char delimiter) {
  const Records sample = Sample(layout, delimiter);
  const Records rows = TypicalRows(sample);
  if (rows.empty() || rows[0].width() == 1) return false;
  // Tabs that only align the columns come in uneven numbers.
  const auto is_uneven = [&](const Record& row) {
    return HasNumber(row) && row.width() != rows[0].width();
  };
  if (delimiter == '\t' &&
      std::ranges::any_of(std::span(sample).subspan(sample.size() / 2), is_uneven)) {
    return false;
  }
  const auto is_spaced = [](const Record& row) {
    return !row.is_comment && row.width() == 1 && IsBadlySplit(row.cells[0]);
  };
  if (delimiter == '\t' && std::ranges::any_of(sample, is_spaced)) return false;
  const auto is_bad = [&](std::string_view cell) {
    return IsBadlySplit(cell) && !(delimiter == ';' && IsNumber(cell));
  };
  return std::ranges::any_of(
      rows, [&](const Record& row) { return std::ranges::none_of(row.cells, is_bad); });
}

char DetectDelimiter(const TextLayout& layout) {
  // The comma comes last, as it may be a decimal mark or part of a remark.
  for (const char delimiter : {';', '\t', '|', ','}) {
    if (SplitsWell(layout, delimiter)) return delimiter;
  }
  // In a single column of dates, the space before a time of day separates nothing.
  const Records rows = TypicalRows(Sample(layout, kWhitespace));
  const auto is_moment = [](const Record& row) {
    return LooksLikeDate(row.cells[0]) && LooksLikeClock(row.cells[1]) &&
           (row.width() == 2 || ParseDate(Trim(row.text)));
  };
  if (!rows.empty() && rows[0].width() > 1 && is_moment(rows.back())) return ';';
  return kWhitespace;
}

std::string_view Unquoted(std::string_view text) {
  const bool quoted = text.size() >= 2 && text.starts_with('"') && text.ends_with('"');
  return quoted ? text.substr(1, text.size() - 2) : text;
}

/// Geo-EAS: a title, the number of columns, then a line naming each.
bool ReadGeoEasHeader(const std::string& path, TextLayout& layout) {
  std::string_view rest = layout.body;
  if (IsNumber(Trim(TakeLine(rest)))) return false;
  Record counts;
  if (!RecordReader(TakeLine(rest), kWhitespace).Next(counts) || counts.is_empty()) return false;
  const Index width = counts.is_comment ? 0 : ParseInteger(counts.cells[0]).value_or(0);
  if (width < 1) return false;
  std::vector<std::string> names;
  while (std::ssize(names) < width) {
    const std::string_view name = Trim(TakeLine(rest));
    const std::string_view first_word = name.substr(0, name.find_first_of(" \t,;"));
    const bool is_comment =
        name.starts_with('#') &&
        (name.size() == 1 || std::isalpha(static_cast<unsigned char>(name[1])) == 0);
    const bool starts_with_mark = !IsText(Unquoted(first_word)) && !IsSodium(Unquoted(first_word));
    Record words;
    RecordReader(name, kWhitespace).Next(words);
    if (is_comment || name.empty() || IsNumber(Unquoted(first_word)) ||
        (starts_with_mark && (HasNumber(words) || std::ranges::none_of(words.cells, IsText) ||
                              name.find_first_of(",;") != name.npos))) {
      return false;
    }
    names.emplace_back(Unquoted(name));
  }
  // A name, the value 1 and a mistyped value look just the same.
  if (width == 1 && !Lowercase(path).ends_with(".eas")) {
    layout.warnings.push_back(
        fmt::format("{}: lines 1 to 3 were taken for a Geo-EAS header", path));
  }
  layout.width = width;
  layout.names = {names};
  for (const std::string_view cell :
       std::span(counts.cells).subspan(1, std::min<Index>(counts.width() - 1, 3))) {
    layout.cell_counts.push_back(ParseInteger(cell).value_or(0));
  }
  layout.body = rest;
  layout.body_line += 2 + width;
  return true;
}

/// Excel's "sep=;" line.
std::optional<char> ReadDeclaredDelimiter(TextLayout& layout) {
  std::string_view rest = layout.body;
  const std::string_view line = TakeLine(rest);
  if (!line.starts_with("sep=") || line.size() < 5 || !Trim(line.substr(5)).empty()) return {};
  layout.body = rest;
  ++layout.body_line;
  return line[4];
}

/// Tells titles and headers from data, by the columns in which typical rows have numbers.
class RowJudge {
 public:
  explicit RowJudge(const Records& typical) : numeric_(typical[0].cells.size()), dated_(numeric_) {
    for (std::size_t column = 0; column < numeric_.size(); ++column) {
      Index lead = 0;
      Index dates = 0;
      for (const Record& row : std::span(typical).subspan(typical.size() / 2)) {
        lead += (IsNumber(row.cells[column]) ? 1 : 0) - (IsText(row.cells[column]) ? 1 : 0);
        dates +=
            (LooksLikeDate(row.cells[column]) ? 1 : 0) - (IsOtherText(row.cells[column]) ? 1 : 0);
      }
      numeric_[column] = lead > 0;
      dated_[column] = dates > 0;
    }
    // Dates decide only in a table without numbers.
    if (std::ranges::count(numeric_, true) == 0) numeric_ = dated_;
  }

  bool IsCleanData(const Record& row) const {
    if (row.is_comment) return false;
    if (row.cells.size() != numeric_.size()) {
      return HasNumber(row) && std::ranges::none_of(row.cells, IsText);
    }
    if (numeric_ == dated_) return Count(row, IsValue) > 0 && Count(row, IsOtherText) == 0;
    return Count(row, IsNumber) > 0 && Count(row, IsText) == 0;
  }

  /// A row of data with a mistake in it must not pass for a heading.
  bool IsHeading(const Record& row) const {
    if (row.is_comment || row.is_empty() || row.cells[0].starts_with('#')) return false;
    if (NamesDates(row)) return true;
    const Index words = Count(row, [](std::string_view cell) {
      return (IsText(cell) || IsSodium(cell)) && !StartsLikeNumber(cell);
    });
    if (row.cells.size() == numeric_.size()) return words > (Count(row, IsNumber) > 0 ? 1 : 0);
    const Index numbers = std::ranges::count_if(row.cells, IsNumber);
    if (numbers == 0)
      return IsText(row.cells[0]) || IsSodium(row.cells[0]) ||
             (numeric_.size() == 1 && std::ranges::any_of(row.cells, IsText));
    return numbers < std::ranges::count(numeric_, true) && IsText(row.cells[0]) &&
           !StartsLikeNumber(row.cells[0]);
  }

 private:
  bool NamesDates(const Record& row) const {
    if (row.cells.size() != dated_.size() || HasNumber(row)) return false;
    for (std::size_t column = 0; column < dated_.size(); ++column) {
      const std::string_view cell = row.cells[column];
      if (dated_[column] && IsText(cell) && !StartsLikeNumber(cell)) return true;
    }
    return false;
  }

  template <typename Test>
  Index Count(const Record& row, Test test) const {
    Index count = 0;
    for (std::size_t column = 0; column < std::min(row.cells.size(), numeric_.size()); ++column) {
      if (numeric_[column] && test(row.cells[column])) ++count;
    }
    return count;
  }

  std::vector<bool> numeric_;
  std::vector<bool> dated_;
};

void AddNames(const Record& heading, const Record& data, TextLayout& layout) {
  std::vector<std::string> names(heading.cells.begin(), heading.cells.end());
  // As in "# x, y, v" above columns that spaces separate.
  for (std::string& name : names) {
    if (layout.delimiter == kWhitespace && name.ends_with(',')) name.pop_back();
  }
  const Index missing = layout.width - heading.width();
  if (missing == 1 && data.text.starts_with('"') && heading.text.starts_with('"')) {
    names.insert(names.begin(), "");  // R writes no name over its row names.
  } else if (missing == 1 && data.cells.back().empty()) {
    names.emplace_back();
  } else if (missing == -1 && names.back().empty()) {
    names.pop_back();
  }
  if (std::ssize(names) == layout.width && !heading.is_empty()) layout.names.push_back(names);
}

/// "1,5" is two columns or one number. Two it is, unless the file shows otherwise.
void RefuseSplitDecimals(const std::string& path, const TextLayout& layout, const Records& typical,
                         bool has_heading) {
  if (layout.delimiter != ',' || layout.width != 2 || !layout.names.empty()) return;
  bool leading_zero = false;
  for (const Record& row : typical) {
    if (ParseCell(Trim(row.text)).kind != Cell::Kind::kDecimalComma) return;
    leading_zero |= row.cells[1].size() > 1 && row.cells[1].starts_with('0');
  }
  Require(!has_heading && !leading_zero,
          "{}, line {}: {} could be one number or two; use decimal points, or name both columns",
          path, typical[0].line, Quoted(Trim(typical[0].text)));
}

/// Moves the body past titles and headers, and takes names from them.
void ReadHeadings(const std::string& path, TextLayout& layout) {
  const Records sample = Sample(layout, layout.delimiter);
  const Records typical = TypicalRows(sample);
  Require(!typical.empty(), "{}: no numbers found; a table needs at least one row of them", path);
  layout.width = typical[0].width();
  const RowJudge judge(typical);

  const auto data = std::ranges::find_if(sample, [&](auto& row) { return judge.IsCleanData(row); });
  const Record* last = nullptr;
  for (const Record& row : std::span(sample.begin(), data)) {
    if (judge.IsHeading(row)) last = &row;
  }
  for (const Record& row : std::span(sample.begin(), data)) {
    const bool names_in_comment = row.is_comment && (last == nullptr || layout.names.empty());
    if (names_in_comment || judge.IsHeading(row)) AddNames(row, typical.back(), layout);
  }
  RefuseSplitDecimals(path, layout, typical, last != nullptr);
  if (last == nullptr) return;

  Require(!layout.names.empty() || layout.delimiter == kWhitespace || last->width() == 1,
          "{}, line {}: the header has {} columns, but line {} has {}; they must agree", path,
          last->line, last->width(), typical[0].line, layout.width);
  if (std::ranges::any_of(last->cells, IsNumber) || (layout.width == 1 && last->line > 1)) {
    layout.warnings.push_back(fmt::format("{}, line {}: {} was taken for a header, not for data",
                                          path, last->line, Quoted(Trim(last->text))));
  }
  layout.body.remove_prefix(last->text.data() + last->text.size() - layout.body.data());
  TakeLine(layout.body);
  layout.body_line = last->line + 1 + std::ranges::count(last->text, '\n');
}

}  // namespace

TextLayout DetectLayout(const std::string& path, std::string_view text) {
  TextLayout layout;
  layout.body = text;
  const std::optional<char> declared = ReadDeclaredDelimiter(layout);
  const bool is_geo_eas = !Lowercase(path).ends_with(".csv") && ReadGeoEasHeader(path, layout);
  layout.delimiter = declared ? *declared : DetectDelimiter(layout);
  if (!is_geo_eas) ReadHeadings(path, layout);
  return layout;
}

}  // namespace hcov
