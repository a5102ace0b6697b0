#pragma once

#include <atomic>
#include <memory>
#include <string>

#include "client/cpp/internal/route.h"
#include "hcov/detail/client/options.h"

namespace grpc {
class Channel;
}

namespace hcov::client {

/// What the copies of one Client share.
struct Link {
  /// These refuse bad options, and a token that would travel in clear text.
  Link(const std::string& server_address, const ClientOptions& client_options);
  Link(std::shared_ptr<grpc::Channel> given_channel, const ClientOptions& client_options);

  /// What to check when the server cannot be reached.
  std::string Advice() const;

  const ClientOptions options;
  /// Empty for a channel that was given, which may have no connection to watch.
  const std::string address;
  const std::shared_ptr<grpc::Channel> channel;
  std::atomic<bool> was_reached = false;
  FilterRoutes filter_routes;
};

}  // namespace hcov::client
