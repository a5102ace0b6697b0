#pragma once

#include <string>
#include <string_view>

namespace hcov::client {

bool IsUtf8(std::string_view text);

/// `text` with \xNN for each byte that could steer a terminal, break the line or reorder it, or
/// that is not UTF-8.
std::string Printable(std::string_view text);

}  // namespace hcov::client
