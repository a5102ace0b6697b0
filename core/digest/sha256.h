#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace hcov {

/// As 64 lower-case hexadecimal digits.
std::string Sha256(std::string_view bytes);

/// That of these parts, were they joined.
std::string Sha256OfJoined(const std::vector<std::string_view>& parts);

template <typename T>
std::string_view AsBytes(const T* values, std::ptrdiff_t count) {
  return {reinterpret_cast<const char*>(values), static_cast<std::size_t>(count) * sizeof(T)};
}

}  // namespace hcov
