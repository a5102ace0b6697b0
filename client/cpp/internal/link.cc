#include "client/cpp/internal/link.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <algorithm>
#include <fstream>
#include <sstream>

#include "hcov/detail/client/error.h"
#include "proto/socket_path.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

constexpr std::size_t kLongestToken = 4096;

void Require(bool holds, const std::string& message) {
  if (!holds) throw Error(ErrorCode::kInvalidArgument, message);
}

bool UsesTls(const ClientOptions& options) {
  return options.tls || !options.tls_ca.empty() || !options.tls_cert.empty();
}

ClientOptions Checked(const ClientOptions& options) {
  // gRPC aborts on metadata that is not plain ASCII.
  Require(options.token.size() <= kLongestToken &&
              std::ranges::all_of(options.token, [](char c) { return c > ' ' && c <= '~'; }),
          "token: it must be at most 4096 ASCII characters, without spaces");
  Require(options.tls_cert.empty() == options.tls_key.empty(),
          "TLS: a client's certificate and its key must be given together");
  Require(options.timeout_seconds.value_or(1) > 0, "timeout: it must be above 0 seconds");
  Require(options.retry_seconds >= 0, "retry: it must be 0 seconds or more");
  return options;
}

// gRPC would take an empty file as leave to trust the system's authorities.
std::string ReadPem(const std::string& field, const std::string& path, const std::string& label) {
  if (path.empty()) return "";
  const std::ifstream file(path);
  Require(file.is_open(), field + ": " + path + " cannot be read");
  std::ostringstream text;
  text << file.rdbuf();
  Require(text.view().find(label + "-----") != std::string_view::npos,
          field + ": " + path + "; it must be a PEM file with a " + label);
  return text.str();
}

std::shared_ptr<grpc::ChannelCredentials> Credentials(const std::string& address,
                                                      const ClientOptions& options) {
  if (UsesTls(options)) {
    return grpc::SslCredentials({ReadPem("TLS authority", options.tls_ca, "CERTIFICATE"),
                                 ReadPem("TLS key", options.tls_key, "PRIVATE KEY"),
                                 ReadPem("TLS certificate", options.tls_cert, "CERTIFICATE")});
  }
  Require(options.token.empty() || wire::IsLoopback(address) || options.allow_insecure,
          "token: it would travel to " + address +
              " in clear text; use TLS (--tls or --tls-ca), or accept that (--allow-insecure)");
  return grpc::InsecureChannelCredentials();
}

std::shared_ptr<grpc::Channel> Connect(const std::string& address, const ClientOptions& options) {
  if (const auto path = wire::SocketPath(address)) {
    const auto rule = wire::BrokenSocketRule(*path);
    Require(!rule, "server: '" + address + "'; " + rule.value_or(""));
  }
  grpc::ChannelArguments arguments;
  // A proxy named in the environment cannot reach this machine's own ports.
  if (wire::IsLoopback(address)) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // Clients do not share connections, nor the pause that follows a failed one.
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  arguments.SetInt(GRPC_ARG_INITIAL_RECONNECT_BACKOFF_MS, 100);
  arguments.SetInt(GRPC_ARG_MAX_RECONNECT_BACKOFF_MS, 1000);
  // Despite its name, this is how long one attempt to connect may take.
  arguments.SetInt(GRPC_ARG_MIN_RECONNECT_BACKOFF_MS, 5000);
  // A build can be silent for long. Pings keep routers' state alive and reveal a dead server.
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIME_MS, 30000);
  arguments.SetInt(GRPC_ARG_KEEPALIVE_TIMEOUT_MS, 20000);
  arguments.SetInt(GRPC_ARG_HTTP2_MAX_PINGS_WITHOUT_DATA, 0);
  return grpc::CreateCustomChannel(wire::GrpcTarget(address), Credentials(address, options),
                                   arguments);
}

}  // namespace

Link::Link(const std::string& server_address, const ClientOptions& client_options)
    : options(Checked(client_options)),
      address(server_address),
      channel(Connect(address, options)) {}

Link::Link(std::shared_ptr<grpc::Channel> given_channel, const ClientOptions& client_options)
    : options(Checked(client_options)), channel(std::move(given_channel)) {}

std::string Link::Advice() const {
  if (!UsesTls(options)) return "check that hcovd runs there, and whether it needs TLS";
  return std::string(
             "check that hcovd runs there with TLS, that its certificate names that host ") +
         "and comes from a trusted authority, and " +
         (options.tls_cert.empty() ? "whether it needs a client certificate"
                                   : "that it accepts this client's certificate");
}

}  // namespace hcov::client
