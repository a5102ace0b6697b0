#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace hcov::client {

enum class ErrorCode : std::uint8_t {
  kInvalidArgument,    ///< The input breaks a rule; the message gives field, value and rule.
  kNumerical,          ///< Singular or not converging; the message gives cause and remedy.
  kResourceExhausted,  ///< Too large for the server's memory.
  kCancelled,
  kUnavailable,  ///< The server cannot be reached, or went away. Safe to retry.
  kInternal,     ///< Anything else.
};

/// The one exception that the client throws on purpose.
class Error : public std::runtime_error {
 public:
  Error(ErrorCode code, const std::string& message) : std::runtime_error(message), code_(code) {}
  ErrorCode code() const { return code_; }

 private:
  ErrorCode code_;
};

}  // namespace hcov::client
