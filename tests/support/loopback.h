#pragma once

#include <cstddef>
#include <functional>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "hcov/detail/client/client.h"
#include "server/server.h"

namespace hcov::testing {

/// A fresh server on a free loopback port.
class Loopback {
 public:
  explicit Loopback(std::size_t memory = 0, const std::string& address = "127.0.0.1:0");

  const std::string& address() const { return server_.address(); }
  /// Each has a connection of its own.
  client::Client NewClient() const { return client::Client(address()); }
  /// With the default limits, as a stock client has them.
  std::shared_ptr<grpc::Channel> StockChannel() const;

  /// How many lines of the server's log contain `text`.
  int CountLogged(std::string_view text) const;

 private:
  mutable std::mutex mutex_;
  std::vector<std::string> log_;
  server::Server server_;
};

/// What `call` throws. Fails the test if it throws nothing.
client::Error ErrorOf(const std::function<void()>& call);

}  // namespace hcov::testing
