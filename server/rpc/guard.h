#pragma once

#include <exception>
#include <functional>
#include <string_view>

#include "server/rpc/call.h"

namespace hcov::server {

struct CallEnd {
  Failure outcome = {0, ""};  ///< Code 0 is success.
  std::string filter_route = {};
};

/// What every call and every job goes through. It runs `body` only for a known user within their
/// limits, turns whatever that throws into a status, counts the call and logs one line.
CallEnd Guard(State& state, const Origin& origin, const std::function<void(Call&)>& body);

/// Refuses what cannot be the id of a call or the name of a job.
void CheckId(std::string_view field, const std::string& id);

/// If a call with the same id and request goes on, listens to that until it ends, and returns true.
/// Otherwise lets a retry do so with this one.
bool JoinOrAllowJoining(Call& call, const Message& request,
                        const std::function<void()>& on_joining);

}  // namespace hcov::server
