#pragma once

#include <cstdint>
#include <string_view>

namespace hcov {

/// The format that holds a covariance matrix.
enum class Method : std::uint8_t { kAuto, kDense, kFft, kH2 };

/// "auto", "dense", "fft", "h2".
std::string_view MethodName(Method method);
Method ParseMethod(std::string_view name);

}  // namespace hcov
