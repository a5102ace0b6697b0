#pragma once

#include <string_view>
#include <vector>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Stands for any run of spaces and tabs.
inline constexpr char kWhitespace = ' ';

/// A row of a text table. It points into the text.
struct Record {
  Index line = 0;
  std::string_view text;
  std::vector<std::string_view> cells;  ///< Trimmed and unquoted; none on a blank line.
  bool is_comment = false;              ///< Then `cells` are those after the comment mark.

  Index width() const { return static_cast<Index>(cells.size()); }
  bool is_empty() const;
};

/// Splits text into records. A quoted cell may hold delimiters and line breaks. Lines that start
/// with #, % or // are comments.
class RecordReader {
 public:
  RecordReader(std::string_view text, char delimiter, Index first_line = 1)
      : rest_(text), delimiter_(delimiter), line_(first_line) {}

  /// Fills `record`, reusing its memory; false at the end of the text.
  bool Next(Record& record);

 private:
  bool EndsCell(char c) const;
  bool AtLineEnd() const { return rest_.empty() || rest_.front() == '\n'; }
  void SkipPadding();
  bool SkipCommentMark();
  std::size_t FindClosingQuote() const;
  std::string_view TakeCell(bool may_be_quoted);

  std::string_view rest_;
  char delimiter_;
  Index line_;
};

}  // namespace hcov
