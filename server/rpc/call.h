#pragma once

#include <exception>
#include <string>
#include <vector>

#include "hcov/detail/context.h"
#include "server/auth/admission.h"
#include "server/cache/cache.h"
#include "server/metrics/log.h"
#include "server/rpc/task.h"

namespace hcov::server {

struct State;

/// What the transport says of a call. None of it has been checked.
struct Origin {
  std::string rpc;
  std::string token = {};
  std::string common_name = {};  ///< Of the client's certificate, which gRPC has verified.
  std::string cache = {};
  bool explains = false;
  std::string route = {};
  std::string id = {};
  Admission::Kind kind = Admission::Kind::kCall;
  Listener listener = {};
};

/// A call that has been let in.
struct Call {
  State& state;
  const Origin& origin;
  const User& user;
  Admission::Ticket& ticket;
  Task& task;
  Cache::Account& account;
  /// For its line in the log.
  LogFields& fields;
  /// To tell the client: the route of the filter that the call names.
  std::string& filter_route;
  /// Tells whether the call has been stopped.
  Context context;
  bool explains = false;
  /// The client's hint to a balancer, or empty. No answer or permission depends on it.
  std::string route = {};
  /// Its work is over, so all that it still sends are results.
  bool has_results = false;
  /// For a detached job: takes the results in place of a listener.
  std::function<void(const Results&)> keep = nullptr;
};

/// Ends a call, with success, whose reply is complete.
struct Answered : std::exception {};

/// Adds to the call's line in the log a name that the request gives, which may be of any length.
inline void LogName(Call& call, const char* key, const std::string& name) {
  constexpr std::size_t kLongestLoggedName = 256;
  call.fields.emplace_back(key, name.substr(0, kLongestLoggedName));
}

}  // namespace hcov::server
