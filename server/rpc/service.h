#pragma once

#include <memory>

namespace grpc {
class Service;
}

namespace hcov::server {

struct State;

/// The bytes that a client may send ahead of what its call has read.
inline constexpr std::size_t kStreamWindow = 2 << 20;

/// hcov.v1.HcovService. `state` must outlive it.
std::unique_ptr<grpc::Service> MakeService(State& state);

}  // namespace hcov::server
