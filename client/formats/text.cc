#include "client/formats/text.h"

#include <iconv.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <optional>

#include "client/formats/zip_file.h"
#include "core/base/error.h"

namespace hcov {
namespace {

using std::string_view_literals::operator""sv;

std::optional<std::string> ToUtf8(std::string_view bytes, const char* encoding) {
  std::string text(3 * bytes.size(), '\0');
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<std::intptr_t>(converter) == -1) return std::nullopt;
  char* in = const_cast<char*>(bytes.data());
  char* out = text.data();
  std::size_t in_left = bytes.size();
  std::size_t out_left = text.size();
  iconv(converter, &in, &in_left, &out, &out_left);
  iconv_close(converter);
  if (in_left > 0) return std::nullopt;
  text.resize(text.size() - out_left);
  return text;
}

/// The encoding that a byte-order mark, or the zero bytes of two ASCII characters, give away.
const char* WideEncoding(std::string_view bytes) {
  if (bytes.starts_with("\xFF\xFE\0\0"sv)) return "UTF-32LE";
  if (bytes.starts_with("\0\0\xFE\xFF"sv)) return "UTF-32BE";
  if (bytes.starts_with("\xFF\xFE")) return "UTF-16LE";
  if (bytes.starts_with("\xFE\xFF")) return "UTF-16BE";
  if (bytes.size() < 4) return nullptr;
  if (bytes[0] != 0 && bytes[1] == 0 && bytes[2] != 0 && bytes[3] == 0) return "UTF-16LE";
  if (bytes[0] == 0 && bytes[1] != 0 && bytes[2] == 0 && bytes[3] != 0) return "UTF-16BE";
  return nullptr;
}

bool IsAscii(std::string_view bytes) {
  std::uint64_t bits = 0;
  for (; bytes.size() >= sizeof(bits); bytes.remove_prefix(sizeof(bits))) {
    std::uint64_t word = 0;
    std::memcpy(&word, bytes.data(), sizeof(word));
    bits |= word;
  }
  for (const char c : bytes) bits |= static_cast<unsigned char>(c);
  return (bits & 0x8080808080808080ULL) == 0;
}

void RefuseKnownBinary(const std::string& path, std::string_view bytes) {
  Require(
      !IsZip(bytes) && !bytes.starts_with("\xD0\xCF\x11\xE0"),
      "{}: this is an archive, or a workbook that is damaged or no .xlsx; save it as .xlsx or CSV",
      path);
  Require(!bytes.starts_with("\x1F\x8B"), "{}: this file is compressed; unpack it first", path);
}

std::string_view DecodeCharacters(const std::string& path, std::string_view bytes,
                                  std::string& storage) {
  std::optional<std::string> text;
  if (const char* encoding = WideEncoding(bytes)) {
    text = ToUtf8(bytes, encoding);
  } else if (IsAscii(bytes)) {
    return bytes;
  } else {
    // Only names and remarks depend on the code page: digits are the same in all of them.
    for (const char* narrow : {"UTF-8", "CP1252", "ISO-8859-1"}) {
      if (!text) text = ToUtf8(bytes, narrow);
    }
  }
  if (!text) Fail(ErrorCode::kInvalidArgument, "{}: the text is damaged; save it as UTF-8", path);
  storage = *std::move(text);
  return storage;
}

/// The position of the next carriage return that ends a line by itself.
std::size_t FindLoneReturn(std::string_view text, std::size_t from) {
  while ((from = text.find('\r', from)) != std::string_view::npos) {
    const std::size_t next = text.find_first_not_of('\r', from);
    if (next == std::string_view::npos || text[next] != '\n') break;
    from = next;
  }
  return from;
}

}  // namespace

std::string_view DecodeText(const std::string& path, std::string_view bytes, std::string& storage) {
  RefuseKnownBinary(path, bytes);
  std::string_view text = DecodeCharacters(path, bytes, storage);
  while (text.starts_with("\xEF\xBB\xBF")) text.remove_prefix(3);
  if (text.ends_with('\x1A')) text.remove_suffix(1);  // The end-of-file mark of DOS.
  Require(text.find('\0') == std::string_view::npos,
          "{}: this is not text; it must be a text table, .npy or Matrix Market", path);

  std::size_t lone = FindLoneReturn(text, 0);
  if (lone == std::string_view::npos) return text;
  storage = std::string(text);
  for (; lone != std::string_view::npos; lone = FindLoneReturn(storage, lone)) {
    while (lone < storage.size() && storage[lone] == '\r') storage[lone++] = '\n';
  }
  return storage;
}

std::string_view TakeLine(std::string_view& text) {
  const std::string_view line = text.substr(0, text.find('\n'));
  text.remove_prefix(std::min(line.size() + 1, text.size()));
  return line;
}

std::vector<std::string_view> Split(std::string_view text, char separator) {
  std::vector<std::string_view> pieces;
  while (true) {
    const std::size_t end = text.find(separator);
    pieces.push_back(Trim(text.substr(0, end)));
    if (end == std::string_view::npos) return pieces;
    text.remove_prefix(end + 1);
  }
}

std::string Lowercase(std::string_view text) {
  std::string lower(text);
  for (char& c : lower) {
    if (c >= 'A' && c <= 'Z') c = static_cast<char>(c - 'A' + 'a');
  }
  return lower;
}

std::string Quoted(std::string_view text) {
  std::size_t size = std::min<std::size_t>(text.size(), 40);
  while (size < text.size() && (text[size] & 0xC0) == 0x80) ++size;  // Keep characters whole.
  std::string shown(text.substr(0, size));
  std::ranges::replace_if(shown, [](unsigned char c) { return c < ' '; }, ' ');
  return "'" + shown + (size < text.size() ? "...'" : "'");
}

std::string QuotedList(const std::vector<std::string>& names) {
  constexpr std::size_t kMostListed = 20;
  std::string list;
  for (std::size_t i = 0; i < std::min(names.size(), kMostListed); ++i) {
    list += (i > 0 ? ", " : "") + Quoted(names[i]);
  }
  return names.size() > kMostListed ? list + ", ..." : list;
}

}  // namespace hcov
