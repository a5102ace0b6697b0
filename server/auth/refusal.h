#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>

namespace hcov::server {

/// A call is turned away for who made it, or for what it names, rather than for its numbers.
class Refusal : public std::runtime_error {
 public:
  enum class Reason : std::uint8_t {
    kUnauthenticated,
    kPermissionDenied,
    kNotFound,
    kConflict,
    kTryLater
  };

  Refusal(Reason reason, const std::string& message)
      : std::runtime_error(message), reason_(reason) {}
  Reason reason() const { return reason_; }

 private:
  Reason reason_;
};

}  // namespace hcov::server
