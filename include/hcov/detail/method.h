#pragma once

#include <cstdint>
#include <string_view>

namespace hcov {

/// The format that holds a covariance matrix.
enum class Method : std::uint8_t { kAuto, kDense, kFft, kH2, kH, kHodlr, kHss };

enum class Solver : std::uint8_t { kAuto, kDirect, kIterative };

/// Whether the format holds Q to rounding, whatever the tolerance.
constexpr bool IsExact(Method method) { return method == Method::kDense || method == Method::kFft; }

/// "auto", "dense", "fft", "h2", "h", "hodlr", "hss".
std::string_view MethodName(Method method);
Method ParseMethod(std::string_view name);

}  // namespace hcov
