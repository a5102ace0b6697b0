#pragma once

#include <cstddef>
#include <string_view>

namespace hcov::server {

/// Reads a size such as "8GiB", "1.5 GB" or "4096".
std::size_t ParseSize(std::string_view field, std::string_view text);

/// Whether it has 1 to `longest` bytes and no control characters.
bool IsName(std::string_view text, std::size_t longest);

}  // namespace hcov::server
