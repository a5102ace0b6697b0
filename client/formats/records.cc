#include "client/formats/records.h"

#include <algorithm>
#include <array>

#include "client/formats/text.h"

namespace hcov {
namespace {

/// What a spreadsheet writes for a failed formula. Skipping it as a comment would shift the rows.
bool IsSpreadsheetError(std::string_view text) {
  constexpr std::array<std::string_view, 11> kErrors = {"#N/A",   "#n/a",   "#NV",     "#DIV/0!",
                                                        "#NUM!",  "#REF!",  "#VALUE!", "#NAME?",
                                                        "#NULL!", "#WERT!", "#ZAHL!"};
  return std::ranges::any_of(kErrors, [&](auto error) { return text.starts_with(error); });
}

}  // namespace

bool Record::is_empty() const {
  return std::ranges::all_of(cells, [](std::string_view cell) { return cell.empty(); });
}

bool RecordReader::EndsCell(char c) const {
  return c == delimiter_ || c == '\n' || (delimiter_ == kWhitespace && IsSpace(c));
}

void RecordReader::SkipPadding() {
  while (!rest_.empty() && IsSpace(rest_.front()) &&
         (rest_.front() != '\t' || delimiter_ != '\t')) {
    rest_.remove_prefix(1);
  }
}

bool RecordReader::SkipCommentMark() {
  const bool is_comment = (rest_.starts_with('#') && !IsSpreadsheetError(rest_)) ||
                          rest_.starts_with('%') || rest_.starts_with("//");
  if (!is_comment) return false;
  rest_.remove_prefix(std::min(rest_.find_first_not_of(rest_.front()), rest_.size()));
  SkipPadding();
  return true;
}

std::size_t RecordReader::FindClosingQuote() const {
  const char quote = rest_.front();
  std::size_t close = rest_.find(quote, 1);
  while (close < rest_.size() - 1 && rest_[close + 1] == quote)
    close = rest_.find(quote, close + 2);
  if (close == std::string_view::npos) return close;
  if (quote == '\'' && rest_.substr(0, close).find('\n') != std::string_view::npos) {
    return std::string_view::npos;
  }
  for (const char c : rest_.substr(close + 1)) {
    if (EndsCell(c)) break;
    if (!IsSpace(c)) return std::string_view::npos;
  }
  return close;
}

std::string_view RecordReader::TakeCell(bool may_be_quoted) {
  const bool quoted = may_be_quoted && (rest_.starts_with('"') || rest_.starts_with('\''));
  const std::size_t close = quoted ? FindClosingQuote() : std::string_view::npos;
  std::string_view cell;
  if (close != std::string_view::npos) {
    cell = rest_.substr(1, close - 1);
    line_ += std::ranges::count(cell, '\n');
    rest_.remove_prefix(close + 1);
  } else {
    std::size_t size = 0;
    while (size < rest_.size() && !EndsCell(rest_[size])) ++size;
    cell = rest_.substr(0, size);
    rest_.remove_prefix(size);
  }
  return Trim(cell);
}

bool RecordReader::Next(Record& record) {
  if (rest_.empty()) return false;
  const std::string_view start = rest_;
  record.line = line_;
  record.cells.clear();
  SkipPadding();
  record.is_comment = SkipCommentMark();
  for (bool more = !AtLineEnd(); more;) {
    record.cells.push_back(TakeCell(!record.is_comment));
    SkipPadding();
    more = !AtLineEnd();
    if (more && delimiter_ != kWhitespace) {
      rest_.remove_prefix(1);
      SkipPadding();
    } else if (more && rest_.starts_with("# ")) {
      rest_.remove_prefix(std::min(rest_.find('\n'), rest_.size()));
      more = false;
    }
  }
  record.text = start.substr(0, start.size() - rest_.size());
  if (!rest_.empty()) rest_.remove_prefix(1);
  ++line_;
  return true;
}

}  // namespace hcov
