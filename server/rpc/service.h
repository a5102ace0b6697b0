#pragma once

#include <memory>

#include "server/options.h"

namespace grpc {
class Service;
}

namespace hcov::server {

/// hcov.v1.HcovService, with a cache of its own.
std::unique_ptr<grpc::Service> MakeService(const ServerOptions& options);

}  // namespace hcov::server
