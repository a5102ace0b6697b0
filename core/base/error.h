#pragma once

#include <fmt/core.h>

#include <functional>
#include <string_view>
#include <utility>

#include "hcov/detail/error.h"

namespace hcov {

template <typename... Args>
[[noreturn]] void Fail(ErrorCode code, fmt::format_string<Args...> message, Args&&... args) {
  throw Error(code, fmt::format(message, std::forward<Args>(args)...));
}

/// For a failure that one field of the input is the cause of.
template <typename... Args>
[[noreturn]] void FailIn(std::string_view field, ErrorCode code, fmt::format_string<Args...> detail,
                         Args&&... args) {
  throw Error(code, fmt::format(detail, std::forward<Args>(args)...), {std::string(field)});
}

/// Checks a rule on input.
template <typename... Args>
void Require(bool holds, fmt::format_string<Args...> message, Args&&... args) {
  if (!holds) Fail(ErrorCode::kInvalidArgument, message, std::forward<Args>(args)...);
}

/// Checks a rule on one field. The detail reads "value; rule" and counts rows from 1.
template <typename... Args>
void RequireIn(std::string_view field, bool holds, fmt::format_string<Args...> detail,
               Args&&... args) {
  if (!holds) FailIn(field, ErrorCode::kInvalidArgument, detail, std::forward<Args>(args)...);
}

/// The outermost field of its path, or nothing.
std::string_view FieldOf(const Error& error);

/// The same error, as one within `field`.
Error Within(std::string field, const Error& error);

/// Runs `work`, and gives the name `field` to the one that its refusal calls `called`.
void Renaming(std::string_view called, std::string_view field, const std::function<void()>& work);

}  // namespace hcov
