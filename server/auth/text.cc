#include "server/auth/text.h"

#include <algorithm>
#include <array>
#include <charconv>
#include <utility>

#include "core/base/error.h"

namespace hcov::server {

std::size_t ParseSize(std::string_view field, std::string_view text) {
  using Unit = std::pair<std::string_view, double>;
  constexpr std::array kUnits = {Unit{"", 1},         Unit{"B", 1},        Unit{"kB", 1e3},
                                 Unit{"KB", 1e3},     Unit{"MB", 1e6},     Unit{"GB", 1e9},
                                 Unit{"TB", 1e12},    Unit{"KiB", 0x1p10}, Unit{"MiB", 0x1p20},
                                 Unit{"GiB", 0x1p30}, Unit{"TiB", 0x1p40}};
  double number = 0;
  const auto parsed = std::from_chars(text.data(), text.data() + text.size(), number);
  std::string_view suffix = text.substr(parsed.ptr - text.data());
  if (suffix.starts_with(' ')) suffix.remove_prefix(1);
  const auto* unit = std::ranges::find(kUnits, suffix, &Unit::first);
  Require(parsed.ec == std::errc() && unit != kUnits.end() && number >= 0 &&
              number * unit->second <= 0x1p62,
          "{}: '{}'; it must be a size such as 8GiB, 500MB or 4096", field, text);
  return static_cast<std::size_t>(number * unit->second);
}

bool IsName(std::string_view text, std::size_t longest) {
  return !text.empty() && text.size() <= longest &&
         std::ranges::none_of(text, [](unsigned char c) { return c < ' ' || c == 0x7F; });
}

}  // namespace hcov::server
