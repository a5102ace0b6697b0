#include "server/embedded.h"

#include "server/server.h"

namespace hcov::server {

EmbeddedServer::EmbeddedServer() : server_(std::make_unique<Server>(ServerOptions{})) {}

EmbeddedServer::~EmbeddedServer() = default;

std::shared_ptr<grpc::Channel> EmbeddedServer::channel() const {
  return server_->InProcessChannel();
}

}  // namespace hcov::server
