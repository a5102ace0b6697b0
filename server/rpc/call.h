#pragma once

#include <exception>
#include <string>

#include "hcov/detail/context.h"
#include "server/auth/user.h"
#include "server/metrics/log.h"

namespace hcov::server {

struct State;

/// A call that has been let in.
struct Call {
  State& state;
  /// Tells whether the client has gone, or its token was revoked.
  Context context;
  User user = {};
  bool is_private = false;
  bool explains = false;
  /// The client's hint to a balancer, or empty. No answer or permission depends on it.
  std::string route = {};
  /// To tell the client: the route of the filter that the call names.
  std::string filter_route = {};
  /// For its line in the log.
  LogFields fields = {};
};

/// Ends a call, with success, whose reply is complete.
struct Answered : std::exception {};

/// Adds to the call's line in the log a name that the request gives, which may be of any length.
inline void LogName(Call& call, const char* key, const std::string& name) {
  constexpr std::size_t kLongestLoggedName = 256;
  call.fields.emplace_back(key, name.substr(0, kLongestLoggedName));
}

}  // namespace hcov::server
