#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <stdexcept>
#include <string>
#include <utility>

namespace hcov {

enum class ErrorCode : std::uint8_t {
  kInvalidArgument,    ///< The input breaks a rule; the message gives field, value and rule.
  kNumerical,          ///< Singular or not converging; the message gives cause and remedy.
  kResourceExhausted,  ///< Too large for the memory at hand.
  kCancelled,
  kDamaged,  ///< An archive cannot be read back.
};

/// The one exception that core throws on purpose.
class Error : public std::runtime_error {
 public:
  Error(ErrorCode code, const std::string& message) : std::runtime_error(message), code_(code) {}
  ErrorCode code() const { return code_; }

 private:
  ErrorCode code_;
};

template <typename... Args>
[[noreturn]] void Fail(ErrorCode code, fmt::format_string<Args...> message, Args&&... args) {
  throw Error(code, fmt::format(message, std::forward<Args>(args)...));
}

/// Checks a rule on input. Messages read "field: value; rule" and count rows from 1.
template <typename... Args>
void Require(bool holds, fmt::format_string<Args...> message, Args&&... args) {
  if (!holds) Fail(ErrorCode::kInvalidArgument, message, std::forward<Args>(args)...);
}

}  // namespace hcov
