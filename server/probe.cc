#include "server/probe.h"

#include <grpcpp/client_context.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/security/credentials.h>

#include <chrono>
#include <future>
#include <stdexcept>

#include "core/base/error.h"
#include "proto/socket_path.h"
#include "server/auth/tls.h"

namespace hcov::server {
namespace {

constexpr std::chrono::seconds kPatience(5);
// A grpc.health.v1.HealthCheckResponse whose field 1, the status, is 1: SERVING.
constexpr std::string_view kServing = "\x08\x01";

std::string OwnAddress(const std::string& listen) {
  for (const std::string_view wildcard : {"0.0.0.0:", "[::]:"}) {
    if (listen.starts_with(wildcard)) return "127.0.0.1:" + listen.substr(wildcard.size());
  }
  return listen;
}

// The server is not verified: its certificate seldom names the local address, its authority is
// unknown here, and a probe sends no secret.
std::shared_ptr<grpc::ChannelCredentials> Credentials(const ServerOptions& options) {
  namespace tls = grpc::experimental;
  const std::optional<TlsFiles> files = ReadTlsFiles(options);
  if (!files) return grpc::InsecureChannelCredentials();
  tls::TlsChannelCredentialsOptions settings;
  settings.set_certificate_provider(std::make_shared<tls::StaticDataCertificateProvider>(
      files->certificate, std::vector<tls::IdentityKeyCertPair>{{files->key, files->certificate}}));
  settings.watch_root_certs();  // Or gRPC would insist on the system's.
  settings.watch_identity_key_cert_pairs();
  settings.set_verify_server_certs(false);
  settings.set_certificate_verifier(std::make_shared<tls::NoOpCertificateVerifier>());
  settings.set_check_call_host(false);
  return tls::TlsCredentials(settings);
}

}  // namespace

void Probe(const ServerOptions& options) {
  const std::string address = OwnAddress(options.listen);
  RequireIn("listen", !address.empty() && (wire::SocketPath(address) || !address.ends_with(":0")),
            "'{}'; a probe needs the port that the server listens on", options.listen);
  grpc::ChannelArguments arguments;
  arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  grpc::GenericStub stub(
      grpc::CreateCustomChannel(wire::GrpcTarget(address), Credentials(options), arguments));

  grpc::ClientContext context;
  context.set_deadline(std::chrono::system_clock::now() + kPatience);
  grpc::Slice bytes;
  const grpc::ByteBuffer request(&bytes, 1);
  grpc::ByteBuffer reply;
  std::promise<grpc::Status> done;
  stub.UnaryCall(&context, "/grpc.health.v1.Health/Check", {}, &request, &reply,
                 [&done](grpc::Status status) { done.set_value(std::move(status)); });
  const grpc::Status status = done.get_future().get();
  if (!status.ok()) {
    throw std::runtime_error("no answer from " + address + ": " + status.error_message());
  }
  if (!reply.DumpToSingleSlice(&bytes).ok() ||
      std::string(bytes.begin(), bytes.end()) != kServing) {
    throw std::runtime_error(address + " is not serving");
  }
}

}  // namespace hcov::server
