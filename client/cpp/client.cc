#include "hcov/detail/client/client.h"

#include "client/cpp/internal/link.h"

namespace hcov::client {

Client::Client(const std::string& address, const ClientOptions& options)
    : link_(std::make_shared<Link>(address, options)) {}

Client::Client(std::shared_ptr<grpc::Channel> channel, const ClientOptions& options)
    : link_(std::make_shared<Link>(std::move(channel), options)) {}

}  // namespace hcov::client
