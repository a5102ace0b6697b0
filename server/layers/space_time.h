#pragma once

#include <string_view>

#include "core/base/error.h"

namespace hcov::server {

/// Runs `work` on a time factor, so that a refusal names time_kernel or time_covariance rather than
/// the field of the factor in space.
template <typename Work>
auto InTime(const Work& work) {
  try {
    return work();
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kInvalidArgument) throw;
    const std::string_view message = error.what();
    const bool names_field = message.starts_with("kernel") || message.starts_with("covariance");
    Fail(error.code(), "{}{}", names_field ? "time_" : "time: ", message);
  }
}

}  // namespace hcov::server
