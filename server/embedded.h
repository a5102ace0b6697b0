#pragma once

#include <memory>

namespace grpc {
class Channel;
}

namespace hcov::server {

class Server;

/// The service of hcovd inside this process, with no socket and no logs:
///
///     server::EmbeddedServer embedded;
///     client::Client client(embedded.channel());
///
/// Destroying it cancels the calls in progress.
class EmbeddedServer {
 public:
  EmbeddedServer();
  ~EmbeddedServer();

  std::shared_ptr<grpc::Channel> channel() const;

 private:
  std::unique_ptr<Server> server_;
};

}  // namespace hcov::server
