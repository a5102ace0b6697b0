#pragma once

#include <gmock/gmock.h>
#include <google/protobuf/text_format.h>
#include <grpcpp/create_channel.h>
#include <grpcpp/support/byte_buffer.h>
#include <grpcpp/support/sync_stream.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <map>
#include <mutex>
#include <optional>

#include "core/digest/sha256.h"
#include "hcov/v1/service.pb.h"
#include "proto/wire.h"
#include "server/auth/tokens.h"
#include "server/server.h"

namespace hcov::testing {

using Metadata = std::map<std::string, std::string>;
using Stream = grpc::ClientReaderWriter<grpc::ByteBuffer, grpc::ByteBuffer>;

inline std::string Bytes(const std::vector<double>& values) {
  return std::string(AsBytes(values.data(), std::ssize(values)));
}

/// The messages that came back, still encoded, and how the call ended.
struct Outcome {
  grpc::StatusCode code = grpc::UNKNOWN;
  std::string error;
  std::vector<std::string> replies;

  template <typename Response>
  std::vector<Response> As() const {
    EXPECT_EQ(code, grpc::OK) << error;
    std::vector<Response> parsed(replies.size());
    for (std::size_t i = 0; i < replies.size(); ++i) {
      EXPECT_TRUE(parsed[i].ParseFromString(replies[i]));
    }
    return parsed;
  }
};

/// A call of any shape, by its path.
class OpenCall {
 public:
  OpenCall(grpc::Channel& channel, std::string path, const Metadata& metadata)
      : path_(std::move(path)) {
    for (const auto& [key, value] : metadata) context_.AddMetadata(key, value);
    const grpc::internal::RpcMethod rpc(path_.c_str(), grpc::internal::RpcMethod::BIDI_STREAMING);
    stream_.reset(
        grpc::internal::ClientReaderWriterFactory<grpc::ByteBuffer, grpc::ByteBuffer>::Create(
            &channel, rpc, &context_));
  }

  void Write(const std::string& message) {
    grpc::Slice slice(message);
    stream_->Write(grpc::ByteBuffer(&slice, 1));
  }

  Outcome Finish() {
    stream_->WritesDone();
    Outcome outcome;
    grpc::Slice slice;
    for (grpc::ByteBuffer reply; stream_->Read(&reply);) {
      const bool has_bytes = reply.DumpToSingleSlice(&slice).ok();
      outcome.replies.push_back(has_bytes ? std::string(slice.begin(), slice.end()) : "");
    }
    const grpc::Status status = stream_->Finish();
    outcome.code = status.error_code();
    outcome.error = status.error_message();
    return outcome;
  }

 private:
  std::string path_;
  grpc::ClientContext context_;
  std::unique_ptr<Stream> stream_;
};

/// A server on loopback with a few users, and with a store if the parameter says so.
class Team : public ::testing::TestWithParam<bool> {
 protected:
  Team() {
    std::filesystem::create_directories(folder_);
    std::ofstream file(folder_ / "tokens");
    for (const auto& [name, quota] : Metadata{{"ann", ""},
                                              {"bob", ""},
                                              {"root", ""},
                                              {"small", "uploads=64 published=300"},
                                              {"single", "calls=1"},
                                              {"slow", "rate=0.001"}}) {
      const server::NewToken made = server::MakeToken(name, name == "root");
      tokens_[name] = made.token;
      file << made.line << ' ' << quota << '\n';
    }
    file.close();
    Restart();
  }

  void TearDown() override {
    server_.reset();
    std::filesystem::remove_all(folder_);
  }

  void Restart() {
    server_.reset();
    const auto log = [this](server::LogLevel /*level*/, const std::string& line) {
      const std::lock_guard lock(mutex_);
      log_ += line + '\n';
    };
    server_.emplace(server::ServerOptions{.listen = "127.0.0.1:0",
                                          .memory = memory_,
                                          .log = log,
                                          .store = GetParam() ? folder_ / "store" : "",
                                          .tokens = folder_ / "tokens"});
    grpc::ChannelArguments arguments;
    arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
    // A fixed window, so that a reply that is not read holds up its call.
    arguments.SetInt(GRPC_ARG_HTTP2_BDP_PROBE, 0);
    arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
    channel_ = grpc::CreateCustomChannel(server_->address(), grpc::InsecureChannelCredentials(),
                                         arguments);
    EXPECT_TRUE(
        channel_->WaitForConnected(std::chrono::system_clock::now() + std::chrono::minutes(1)));
  }

  static const google::protobuf::ServiceDescriptor& Service() {
    v1::ListModelsRequest::descriptor();  // Links the descriptors in.
    return *google::protobuf::DescriptorPool::generated_pool()->FindServiceByName(
        "hcov.v1.HcovService");
  }
  static std::string Path(const std::string& rpc) { return "/hcov.v1.HcovService/" + rpc; }

  Metadata As(const std::string& user) const {
    return {{"authorization", "Bearer " + tokens_.at(user)}};
  }
  Metadata Privately(const std::string& user) const {
    Metadata metadata = As(user);
    metadata["hcov-cache"] = "private";
    return metadata;
  }

  Outcome Exchange(const Metadata& metadata, const std::string& path, const std::string& request) {
    OpenCall call(*channel_, path, metadata);
    call.Write(request);
    return call.Finish();
  }

  /// `text` is the request in protobuf's text format.
  Outcome Call(const Metadata& metadata, const std::string& rpc, const std::string& text = "") {
    const std::unique_ptr<google::protobuf::Message> request(
        google::protobuf::MessageFactory::generated_factory()
            ->GetPrototype(Service().FindMethodByName(rpc)->input_type())
            ->New());
    EXPECT_TRUE(google::protobuf::TextFormat::ParseFromString(text, request.get())) << text;
    return Exchange(metadata, Path(rpc), request->SerializeAsString());
  }

  static std::string UploadOf(const std::string& bytes, bool one_off = false) {
    v1::UploadRequest request;
    request.set_digest(Sha256(bytes));
    request.set_size(std::ssize(bytes));
    request.set_data(bytes);
    request.set_one_off(one_off);
    return request.SerializeAsString();
  }
  grpc::StatusCode Upload(const std::string& user, const std::string& bytes, bool one_off = false) {
    return Exchange(As(user), Path("Upload"), UploadOf(bytes, one_off)).code;
  }
  bool Lacks(const std::string& user, const std::string& bytes) {
    const Outcome outcome = Call(As(user), "FindMissing", "digests: '" + Sha256(bytes) + "'");
    return outcome.As<v1::FindMissingResponse>().at(0).digests_size() == 1;
  }

  std::vector<v1::CacheEntry> Entries(const std::string& user) {
    std::vector<v1::CacheEntry> entries;
    for (const auto& reply : Call(As(user), "ListEntries").As<v1::ListEntriesResponse>()) {
      entries.push_back(reply.entry());
    }
    return entries;
  }

  std::string Log() {
    const std::lock_guard lock(mutex_);
    return log_;
  }

  const std::filesystem::path folder_ =
      std::filesystem::path(::testing::TempDir()) / ("hcov_team_" + std::to_string(getpid()));
  std::size_t memory_ = 0;  ///< The budget from the next restart on.
  std::map<std::string, std::string> tokens_;
  std::mutex mutex_;
  std::string log_;
  std::optional<server::Server> server_;
  std::shared_ptr<grpc::Channel> channel_;
};

}  // namespace hcov::testing
