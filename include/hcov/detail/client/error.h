#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace hcov::client {

enum class ErrorCode : std::uint8_t {
  kInvalidArgument,    ///< The input breaks a rule; the message gives field, value and rule.
  kNumerical,          ///< Singular or not converging; the message gives cause and remedy.
  kResourceExhausted,  ///< Too large for the server's memory or the user's quota.
  kCancelled,
  kUnavailable,  ///< The server stayed busy or out of reach for as long as retries may last.
  kInternal,     ///< Anything else.
  kDeadlineExceeded,
  kUnauthenticated,   ///< The token is missing or wrong.
  kPermissionDenied,  ///< The model or entry is not this user's alone to change.
  kNotFound,          ///< No such model, filter or job, or no entry or call that this user sees.
  kConflict,          ///< A filter's name is taken, or a step is not its next; or work was cut off.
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
