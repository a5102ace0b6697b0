#pragma once

#include <chrono>
#include <memory>
#include <string>

#include "server/options.h"

namespace grpc {
class Channel;
class Server;
class Service;
}  // namespace grpc

namespace hcov::server {

/// The service with health checks and reflection, serving from construction until Stop.
class Server {
 public:
  /// Throws std::invalid_argument for a malformed address, and std::runtime_error for one that
  /// cannot be bound.
  explicit Server(const ServerOptions& options);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();

  /// HOST:PORT, with the port that was bound.
  const std::string& address() const { return address_; }
  std::shared_ptr<grpc::Channel> InProcessChannel() const;

  /// Refuses new calls, cancels those still running after `grace`, and waits for them to end.
  void Stop(std::chrono::milliseconds grace);

 private:
  std::unique_ptr<grpc::Service> service_;
  std::unique_ptr<grpc::Server> server_;
  std::string address_;
};

}  // namespace hcov::server
