#pragma once

#include <string>
#include <string_view>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Reads a file of words, in which line breaks mean nothing and binary blocks may lie. Errors give
/// the file and the line.
class WordReader {
 public:
  WordReader(const std::string& path, std::string_view bytes)
      : path_(path), all_(bytes), rest_(bytes), last_(bytes.data()) {}

  /// Empty at the end.
  std::string_view Word();
  std::string_view Peek() const { return WordReader(*this).Word(); }
  /// What is left of the current line.
  std::string_view Line();
  std::string_view Bytes(Index count);
  /// Moves to the next `text`; false, and to the end, if there is none.
  bool SkipTo(std::string_view text);

  double Number();
  Index Integer();
  /// Refuses a number of items that the rest of the file cannot hold, which bounds allocations.
  Index Bounded(Index count) const;

  [[noreturn]] void Refuse(const std::string& cause) const;

 private:
  std::string_view NextValue();

  const std::string& path_;
  std::string_view all_;
  std::string_view rest_;
  const char* last_;  ///< The start of what was read last.
};

}  // namespace hcov
