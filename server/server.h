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

struct State;

/// The service with health checks and reflection, serving from construction until Stop.
class Server {
 public:
  /// Throws kInvalidArgument for bad or unsafe options, before it opens any socket or the store,
  /// and std::runtime_error for an address that cannot be bound.
  explicit Server(const ServerOptions& options);
  Server(const Server&) = delete;
  Server& operator=(const Server&) = delete;
  ~Server();

  /// HOST:PORT, with the port that was bound.
  const std::string& address() const { return address_; }
  const std::string& metrics_address() const { return metrics_address_; }
  std::shared_ptr<grpc::Channel> InProcessChannel() const;

  /// Reads the token file again, and logs the outcome. A bad file changes nothing.
  void ReloadTokens();

  /// Reports NOT_SERVING, refuses new calls, cancels those still running after `grace`, waits for
  /// them to end, and flushes the store.
  void Stop(std::chrono::milliseconds grace);

 private:
  std::unique_ptr<State> state_;
  std::unique_ptr<grpc::Service> service_;
  std::unique_ptr<grpc::Server> server_;
  std::string address_;
  std::string metrics_address_;
};

}  // namespace hcov::server
