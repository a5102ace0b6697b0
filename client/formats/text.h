#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hcov {

/// Returns `bytes` as UTF-8 without a byte-order mark, with a line feed in every line ending.
/// Takes UTF-8, UTF-16, UTF-32 and Windows-1252, and refuses binary files. The result points into
/// `bytes` or `storage`.
std::string_view DecodeText(const std::string& path, std::string_view bytes, std::string& storage);

inline bool IsSpace(char c) { return c == ' ' || c == '\t' || c == '\r'; }
inline bool IsDigit(char c) { return c >= '0' && c <= '9'; }

inline std::string_view Trim(std::string_view text) {
  while (!text.empty() && IsSpace(text.front())) text.remove_prefix(1);
  while (!text.empty() && IsSpace(text.back())) text.remove_suffix(1);
  return text;
}

/// Removes the first line from `text` and returns it without its line feed.
std::string_view TakeLine(std::string_view& text);

/// The trimmed pieces between separators, empty ones included.
std::vector<std::string_view> Split(std::string_view text, char separator);

std::string Lowercase(std::string_view text);

/// `text` in quotes for a message: shortened, and without control characters.
std::string Quoted(std::string_view text);

/// The first names, quoted and with commas between.
std::string QuotedList(const std::vector<std::string>& names);

}  // namespace hcov
