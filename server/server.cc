#include "server/server.h"

#include <grpcpp/ext/proto_server_reflection_plugin.h>
#include <grpcpp/health_check_service_interface.h>
#include <grpcpp/impl/service_type.h>
#include <grpcpp/resource_quota.h>
#include <grpcpp/security/server_credentials.h>
#include <grpcpp/server.h>
#include <grpcpp/server_builder.h>

#include <charconv>
#include <cstdint>
#include <mutex>
#include <optional>
#include <stdexcept>

#include "core/base/error.h"
#include "proto/socket_path.h"
#include "proto/wire.h"
#include "server/auth/tls.h"
#include "server/metrics/log.h"
#include "server/rpc/service.h"
#include "server/rpc/state.h"
#include "server/socket_claim.h"

namespace hcov::server {
namespace {

constexpr int kLargestRequestBytes = 256 << 20;
constexpr int kMostCalls = 10000;
// For polling, health checks, and refusing the calls beyond the limit.
constexpr int kSpareThreads = 64;
constexpr double kFlushSeconds = 60;
// For the last status of a finished call to leave.
constexpr std::chrono::milliseconds kLinger(500);

// gRPC would fill in a missing port, and wrap one that is too large.
std::string HostOf(std::string_view field, const std::string& address) {
  const std::size_t colon = address.rfind(':');
  if (colon != std::string::npos && colon > 0) {
    const char* end = address.data() + address.size();
    std::uint16_t port = 0;
    const auto parsed = std::from_chars(address.data() + colon + 1, end, port);
    if (parsed.ec == std::errc() && parsed.ptr == end) return address.substr(0, colon);
  }
  FailIn(field, ErrorCode::kInvalidArgument,
         "'{}'; it must be HOST:PORT, with a port from 0 to 65535", address);
}

void CheckExposure(const ServerOptions& options) {
  if (options.listen.empty() || wire::IsLoopback(options.listen)) return;
  const bool has_tls = !options.tls_cert.empty();
  const bool has_users = !options.tokens.empty() || !options.tls_client_ca.empty();
  if (has_tls && has_users) return;
  const char* lack = has_users ? "TLS" : "authentication";
  if (!has_tls && !has_users) lack = "TLS and authentication";
  RequireIn("listen", options.allow_insecure,
            "'{}' without {}; beyond loopback it needs --tls-cert and --tls-key, and --tokens "
            "or --tls-client-ca, or else --allow-insecure",
            options.listen, lack);
  LogMessage(options, LogLevel::kWarning,
             fmt::format("listening on {} without {}", options.listen, lack));
}

std::shared_ptr<grpc::ServerCredentials> Credentials(const ServerOptions& options) {
  const std::optional<TlsFiles> files = ReadTlsFiles(options);
  if (!files) return grpc::InsecureServerCredentials();
  grpc::SslServerCredentialsOptions tls(
      files->client_ca.empty() ? GRPC_SSL_DONT_REQUEST_CLIENT_CERTIFICATE
                               : GRPC_SSL_REQUEST_AND_REQUIRE_CLIENT_CERTIFICATE_AND_VERIFY);
  tls.pem_root_certs = files->client_ca;
  tls.pem_key_cert_pairs.push_back({files->key, files->certificate});
  return grpc::SslServerCredentials(tls);
}

// Reflection cannot ask for a token, and each of its streams holds one of the bounded threads.
class WithoutReflection final : public grpc::ServerBuilderOption {
 public:
  void UpdateArguments(grpc::ChannelArguments* /*arguments*/) override {}
  void UpdatePlugins(std::vector<std::unique_ptr<grpc::ServerBuilderPlugin>>* plugins) override {
    const std::string name = grpc::reflection::ProtoServerReflectionPlugin().name();
    std::erase_if(*plugins, [&](const auto& plugin) { return plugin->name() == name; });
  }
};

void SetLimits(const ServerOptions& options, grpc::ServerBuilder& builder) {
  builder.SetMaxReceiveMessageSize(kLargestRequestBytes);
  grpc::ResourceQuota threads;
  builder.SetResourceQuota(threads.SetMaxThreads(options.max_calls + kSpareThreads));
  // Left to itself, gRPC widens the window until each waiting upload buffers tens of mebibytes.
  builder.AddChannelArgument(GRPC_ARG_HTTP2_BDP_PROBE, 0);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_STREAM_LOOKAHEAD_BYTES,
                             static_cast<int>(kStreamWindow));
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_FRAME_SIZE, 1 << 20);
  // Otherwise a second server would share the port silently, and take half of the calls.
  builder.AddChannelArgument(GRPC_ARG_ALLOW_REUSEPORT, 0);
  // Clients ping during long builds. Our own pings find those that vanished, to stop their work.
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MIN_RECV_PING_INTERVAL_WITHOUT_DATA_MS, 5'000);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_PERMIT_WITHOUT_CALLS, 1);
  builder.AddChannelArgument(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIME_MS, 120'000);
  builder.AddChannelArgument(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 60'000);
}

}  // namespace

Server::Server(const ServerOptions& options) {
  static std::once_flag plugins;
  std::call_once(plugins, [] {
    grpc::EnableDefaultHealthCheckService(true);
    grpc::reflection::InitProtoReflectionServerBuilderPlugin();
  });

  std::string metrics = options.metrics;
  if (!metrics.empty() && metrics.find(':') == std::string::npos) metrics.insert(0, "127.0.0.1:");
  if (!metrics.empty()) metrics_address_ = HostOf("metrics", metrics);
  const std::optional<std::string> socket_path = wire::SocketPath(options.listen);
  if (socket_path) {
    const auto rule = wire::BrokenSocketRule(*socket_path);
    RequireIn("listen", !rule, "'{}'; {}", options.listen, rule.value_or(""));
  } else if (!options.listen.empty()) {
    address_ = HostOf("listen", options.listen);
  }
  Require(options.max_calls >= 1 && options.max_calls <= kMostCalls,
          "max-calls: {}; it must be from 1 to {}", options.max_calls, kMostCalls);
  RequireIn("linger", options.linger >= 0 && options.linger <= 1e6,
            "{}; it must be from 0 to 1e6 seconds", options.linger);
  Require(options.store_size == 0 || !options.store.empty(), "store-size: given without --store");
  CheckExposure(options);
  const auto credentials = Credentials(options);

  state_ = std::make_unique<State>(options);
  if (!metrics.empty()) metrics_address_ += ":" + std::to_string(state_->ServeMetrics(metrics));
  service_ = MakeService(*state_);

  grpc::ServerBuilder builder;
  builder.RegisterService(service_.get());
  SetLimits(options, builder);
  if (!options.tokens.empty()) builder.SetOption(std::make_unique<WithoutReflection>());
  int port = 0;
  if (!options.listen.empty()) {
    builder.AddListeningPort(wire::GrpcTarget(options.listen), credentials, &port);
  }
  std::optional<SocketClaim> claim;
  if (socket_path) claim.emplace(*socket_path);
  server_ = builder.BuildAndStart();
  claim.reset();
  if (!server_) {
    throw std::runtime_error("cannot listen on " + options.listen +
                             (socket_path
                                  ? "; its file system may not support sockets"
                                  : "; the port may be in use, or the host not this machine"));
  }
  if (!address_.empty()) address_ += ":" + std::to_string(port);
  if (socket_path) address_ = options.listen;
  server_->GetHealthCheckService()->SetServingStatus("hcov.v1.HcovService", true);
}

Server::~Server() { Stop({}); }

std::shared_ptr<grpc::Channel> Server::InProcessChannel() const {
  return server_->InProcessChannel(grpc::ChannelArguments());
}

void Server::ReloadTokens() {
  if (state_->options.tokens.empty()) return;
  try {
    LogMessage(state_->options, LogLevel::kInfo,
               fmt::format("reloaded {} tokens", state_->authenticator.Reload()));
  } catch (const Error& error) {
    LogMessage(state_->options, LogLevel::kError,
               fmt::format("kept the old tokens; {}", error.what()));
  }
}

void Server::Stop(std::chrono::milliseconds grace) {
  if (!server_) return;
  // The socket stays open while calls drain, so that health checks hear why.
  server_->GetHealthCheckService()->Shutdown();
  const bool drained = state_->admission.Drain(grace);
  state_->tasks.StopAll();
  const auto now = std::chrono::system_clock::now();
  server_->Shutdown(drained ? now + std::min(grace, kLinger) : now);
  server_.reset();
  if (state_->store && !state_->store->Flush(kFlushSeconds)) {
    LogMessage(state_->options, LogLevel::kWarning, "stopped with entries not yet in the store");
  }
}

}  // namespace hcov::server
