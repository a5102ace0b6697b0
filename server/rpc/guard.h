#pragma once

#include <functional>
#include <string_view>

#include "server/rpc/call.h"

namespace grpc {
class ServerContext;
class Status;
}  // namespace grpc

namespace hcov::server {

/// What every RPC goes through. It runs `body` only for a known user within their limits, turns
/// whatever that throws into a status, counts the call and logs one line.
grpc::Status Guard(State& state, std::string_view rpc, grpc::ServerContext& origin,
                   const std::function<void(Call&)>& body);

}  // namespace hcov::server
