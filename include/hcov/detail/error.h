#pragma once

#include <cstdint>
#include <stdexcept>
#include <string>
#include <vector>

namespace hcov {

enum class ErrorCode : std::uint8_t {
  kInvalidArgument,    ///< The input breaks a rule; the message gives field, value and rule.
  kNumerical,          ///< Singular or not converging; the message gives cause and remedy.
  kResourceExhausted,  ///< Too large for the memory at hand.
  kCancelled,
  kDamaged,  ///< An archive cannot be read back.
};

/// The one exception that core throws on purpose. Its message reads "path: to: field: detail".
class Error : public std::runtime_error {
 public:
  Error(ErrorCode code, std::string detail, std::vector<std::string> path = {});

  ErrorCode code() const { return code_; }
  /// The input at fault, outermost first, such as {"candidate 3", "noise"}. It may be empty.
  const std::vector<std::string>& path() const { return path_; }
  const std::string& detail() const { return detail_; }

 private:
  ErrorCode code_;
  std::vector<std::string> path_;
  std::string detail_;
};

}  // namespace hcov
