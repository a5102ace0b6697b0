#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "server/options.h"

namespace grpc {
class Status;
}

namespace hcov::server {

/// Runs the body of a call, turns whatever it throws into a status, and logs one line, to which
/// the body's result adds detail.
grpc::Status Guard(const ServerOptions& options, std::string_view rpc, const std::string& peer,
                   const std::function<std::string()>& body);

}  // namespace hcov::server
