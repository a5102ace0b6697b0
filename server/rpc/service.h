#pragma once

#include <memory>

namespace grpc {
class Service;
}

namespace hcov::server {

struct State;

/// hcov.v1.HcovService. `state` must outlive it.
std::unique_ptr<grpc::Service> MakeService(State& state);

}  // namespace hcov::server
