#include "server/server.h"

#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <charconv>
#include <cstdint>
#include <mutex>
#include <stdexcept>

#include "server/rpc/service.h"

namespace hcov::server {
namespace {

constexpr int kLargestRequestBytes = 256 << 20;

// gRPC would fill in a missing port, and wrap one that is too large.
std::string HostOf(const std::string& address) {
  const std::size_t colon = address.rfind(':');
  if (colon != std::string::npos && colon > 0) {
    const char* end = address.data() + address.size();
    std::uint16_t port = 0;
    const auto parsed = std::from_chars(address.data() + colon + 1, end, port);
    if (parsed.ec == std::errc() && parsed.ptr == end) return address.substr(0, colon);
  }
  throw std::invalid_argument("listen: '" + address +
                              "'; it must be HOST:PORT, with a port from 0 to 65535");
}

}  // namespace

Server::Server(const ServerOptions& options) : service_(MakeService(options)) {
  static std::once_flag plugins;
  std::call_once(plugins, [] {
    grpc::EnableDefaultHealthCheckService(true);
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  });

  grpc::ServerBuilder builder;
  builder.RegisterService(service_.get());
  builder.SetMaxReceiveMessageSize(kLargestRequestBytes);
  // Otherwise a second server would share the port silently, and take half of the calls.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  int port = 0;
  if (!options.listen.empty()) {
    address_ = HostOf(options.listen);
    builder.AddListeningPort(options.listen, grpc::InsecureServerCredentials(), &port);
  }
  server_ = builder.BuildAndStart();
  if (!server_) {
    throw std::runtime_error("cannot listen on " + options.listen +
                             "; the port may be in use, or the host not this machine");
  }
  if (!address_.empty()) address_ += ":" + std::to_string(port);
  server_->GetHealthCheckService()->SetServingStatus("hcov.v1.HcovService", true);
}

Server::~Server() { Stop({}); }

std::shared_ptr<grpc::Channel> Server::InProcessChannel() const {
  return server_->InProcessChannel(grpc::ChannelArguments());
}

void Server::Stop(std::chrono::milliseconds grace) {
  server_->GetHealthCheckService()->Shutdown();
  server_->Shutdown(std::chrono::system_clock::now() + grace);
}

}  // namespace hcov::server
