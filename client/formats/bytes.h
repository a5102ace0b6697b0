#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

namespace hcov {

static_assert(std::endian::native == std::endian::little);

/// A value from memory of any alignment.
template <typename T>
T LoadValue(const char* bytes, bool big_endian) {
  std::array<char, sizeof(T)> raw;
  std::memcpy(raw.data(), bytes, sizeof(T));
  if (big_endian) std::ranges::reverse(raw);
  return std::bit_cast<T>(raw);
}

}  // namespace hcov
