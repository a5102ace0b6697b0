#pragma once

#include <concepts>
#include <string>
#include <string_view>

namespace hcov {

/// Names a cache entry by all that its content depends on.
using Key = std::string;

namespace key_detail {

void Append(std::string& encoding, std::string_view text);
void Append(std::string& encoding, double number);
void Append(std::string& encoding, std::integral auto number) {
  Append(encoding, std::to_string(number));
}
Key Finish(std::string encoding);

}  // namespace key_detail

/// The SHA-256 of an unambiguous encoding of texts, numbers and other keys. Entries of one `kind`
/// must have one C++ type.
template <typename... Parts>
Key MakeKey(std::string_view kind, const Parts&... parts) {
  std::string encoding;
  key_detail::Append(encoding, kind);
  (key_detail::Append(encoding, parts), ...);
  return key_detail::Finish(std::move(encoding));
}

}  // namespace hcov
