#include "client/cpp/internal/transport.h"

#include <grpcpp/channel.h>
#include <grpcpp/impl/client_unary_call.h>

#include "client/cpp/internal/call.h"
#include "hcov/v1/service.grpc.pb.h"
#include "proto/routing.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

using Stub = v1::HcovService::Stub;
using grpc::internal::RpcMethod;

// The server may drop an upload between its arrival and its use, but hardly this often.
constexpr int kUploadRounds = 4;

grpc::Status Send(Stub& stub, const std::string& digest, const Upload& upload, Call& call) {
  Rpc rpc(call);
  v1::UploadResponse response;
  const auto writer = stub.Upload(rpc.context(), &response);
  const std::string_view bytes = upload.bytes;
  v1::UploadRequest message;
  message.set_digest(digest);
  message.set_size(std::ssize(bytes));
  message.set_one_off(upload.one_off);
  for (std::size_t sent = 0; sent < bytes.size();) {
    message.mutable_data()->assign(bytes.substr(sent, wire::kChunkBytes));
    if (!writer->Write(message)) break;
    sent += message.data().size();
    call.ShowProgress("uploading", static_cast<double>(sent) / static_cast<double>(bytes.size()));
  }
  writer->WritesDone();
  return rpc.Ended(writer->Finish());
}

grpc::Status SendMissing(Stub& stub, const Encoder& encoder, Call& call) {
  if (encoder.uploads().empty()) return grpc::Status::OK;
  v1::FindMissingRequest request;
  for (const auto& upload : encoder.uploads()) request.add_digests(upload.first);
  v1::FindMissingResponse missing;
  grpc::Status status;
  {
    Rpc rpc(call);
    status = rpc.Ended(stub.FindMissing(rpc.context(), request, &missing));
  }
  for (const std::string& digest : missing.digests()) {
    const auto upload = encoder.uploads().find(digest);
    if (status.ok() && upload != encoder.uploads().end()) {
      status = Send(stub, digest, upload->second, call);
    }
  }
  return status;
}

// Runs `attempt` once the server holds the request's arrays, which a restart may have taken away.
void RunWithUploads(Link& link, const Invocation& invocation, RpcMethod::RpcType type,
                    const std::function<grpc::Status(const RpcMethod&, Rpc&)>& attempt) {
  const std::string path =
      std::string("/") + v1::HcovService::service_full_name() + "/" + invocation.rpc;
  const RpcMethod method(path.c_str(), type);
  Stub stub(link.channel);
  const std::string& route = invocation.encoder.route();
  Call call(link, invocation.options,
            route.empty() ? link.filter_routes.Find(invocation.filter) : route);
  const auto upload_and_attempt = [&] {
    for (int round = 0; round < kUploadRounds; ++round) {
      grpc::Status status = SendMissing(stub, invocation.encoder, call);
      if (status.ok()) {
        Rpc rpc(call);
        call.NoteAtWork(type != RpcMethod::NORMAL_RPC);
        status = rpc.Ended(attempt(method, rpc));
        if (call.was_answered()) call.NoteAtWork(false);
        if (status.ok() && !invocation.filter.empty()) {
          link.filter_routes.Remember(invocation.filter, rpc.Trailer(wire::kRouteKey));
        }
      }
      if (status.error_code() != grpc::FAILED_PRECONDITION) return status;
    }
    return grpc::Status(grpc::RESOURCE_EXHAUSTED,
                        "the server keeps dropping this request's arrays; together they exceed "
                        "its memory or this user's quota of uploads");
  };
  call.Run(upload_and_attempt, invocation.repeat);
}

}  // namespace

// These two make the calls that generated stubs make.

void CallUnary(Link& link, const Invocation& invocation, Message& response) {
  RunWithUploads(link, invocation, RpcMethod::NORMAL_RPC, [&](const RpcMethod& method, Rpc& rpc) {
    return grpc::internal::BlockingUnaryCall(link.channel.get(), method, rpc.context(),
                                             invocation.message, &response);
  });
}

void CallStreaming(Link& link, const Invocation& invocation, Message& event,
                   const std::function<void()>& on_start, const std::function<void()>& on_event) {
  const auto converse = [&](const RpcMethod& method, Rpc& rpc) {
    on_start();
    const std::unique_ptr<grpc::ClientReaderWriter<Message, Message>> stream(
        grpc::internal::ClientReaderWriterFactory<Message, Message>::Create(link.channel.get(),
                                                                            method, rpc.context()));
    // If a write fails, the status tells why.
    *invocation.outbox = {[&](const Message& message) { stream->Write(message); },
                          [&] { stream->WritesDone(); }};
    stream->Write(invocation.message);
    while (stream->Read(&event)) on_event();
    return stream->Finish();
  };
  if (invocation.outbox != nullptr)
    return RunWithUploads(link, invocation, RpcMethod::BIDI_STREAMING, converse);
  RunWithUploads(link, invocation, RpcMethod::SERVER_STREAMING,
                 [&](const RpcMethod& method, Rpc& rpc) {
                   on_start();
                   const std::unique_ptr<grpc::ClientReader<Message>> reader(
                       grpc::internal::ClientReaderFactory<Message>::Create(
                           link.channel.get(), method, rpc.context(), invocation.message));
                   while (reader->Read(&event)) on_event();
                   return reader->Finish();
                 });
}

}  // namespace hcov::client
