#include "server/rpc/service.h"

#include <grpc/grpc_security_constants.h>

#include <future>
#include <semaphore>
#include <utility>

#include "hcov/v1/service.grpc.pb.h"
#include "proto/routing.h"
#include "proto/wire.h"
#include "server/rpc/control.h"
#include "server/rpc/entries.h"
#include "server/rpc/guard.h"
#include "server/rpc/published.h"
#include "server/rpc/serve.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

using grpc::ServerContext;
using grpc::ServerWriter;
using grpc::Status;
using Body = std::function<void(Call&)>;
using Kind = Admission::Kind;

constexpr int kMostDigests = 10000;
// Each holds one of the threads that admission does not count.
constexpr int kMostSkippedUploads = 16;
constexpr std::size_t kLargeMessage = 256 << 10;

// Inline arrays lie in the request until the call ends.
void CountMemoryOf(const Message& request, Call& call) {
  call.account.Add("request: with its inline arrays", request.SpaceUsedLong());
}

// For a call that cannot stream progress, which the operator still sees.
Context Staged(const Call& call) {
  return {[&call](std::string_view stage, double) { call.task.SetStage(std::string(stage), 0); },
          call.context.is_cancelled};
}

std::string Metadata(const ServerContext& context, const char* key) {
  const auto found = context.client_metadata().find(key);
  if (found == context.client_metadata().end()) return {};
  return {found->second.data(), found->second.size()};
}

std::string CommonName(const ServerContext& context) {
  const auto identity = context.auth_context();
  if (!identity) return {};
  const auto names = identity->FindPropertyValues(GRPC_X509_CN_PROPERTY_NAME);
  return names.size() == 1 ? std::string(names[0].data(), names[0].size()) : "";
}

template <typename Response>
ReplyWriter WriterOf(grpc::internal::WriterInterface<Response>& writer) {
  return
      [&writer](const Message& reply) { return writer.Write(static_cast<const Response&>(reply)); };
}

// Cancelling a call does not end a write to a socket that is full. So large messages are written by
// another thread, which the call can leave behind with a copy. The end of this waits for it.
class Sender {
 public:
  Sender(ServerContext& context, const ReplyWriter& write) : context_(context), write_(write) {}

  bool Write(const Message& message) {
    if (has_hung_up_ || pending_.valid()) return false;
    if (message.ByteSizeLong() < kLargeMessage) return write_(message);
    const std::shared_ptr<Message> copy(message.New());
    copy->CopyFrom(message);
    pending_ = std::async(std::launch::async, [this, copy] { return write_(*copy); });
    while (pending_.wait_for(std::chrono::milliseconds(20)) != std::future_status::ready) {
      if (has_hung_up_ || context_.IsCancelled()) return false;
    }
    return pending_.get();
  }

  void HangUp() {
    has_hung_up_ = true;
    context_.TryCancel();
  }

 private:
  ServerContext& context_;
  const ReplyWriter& write_;
  std::atomic<bool> has_hung_up_ = false;
  std::future<bool> pending_;
};

// The header goes at once, so that the client learns of it even if it loses this connection too.
std::function<void()> TellOfJoining(ServerContext& context,
                                    grpc::internal::ServerStreamingInterface& stream) {
  return [&] {
    context.AddInitialMetadata(wire::kJoinedKey, "1");
    stream.SendInitialMetadata();
  };
}

// A history is sent as it is computed, so a client that returned would miss a part. A filter
// must not change on behalf of a client that has gone.
template <typename Request>
bool CanBeJoined(const Request& request) {
  if constexpr (std::is_same_v<Request, v1::RunFilterRequest>) return !request.has_history();
  return !std::is_same_v<Request, v1::ListFiltersRequest> &&
         !std::is_same_v<Request, v1::CreateFilterRequest> &&
         !std::is_same_v<Request, v1::StepFilterRequest>;
}

// The method of an RPC that has a Serve.
#define HCOV_SERVE(Rpc)                                               \
  Status Rpc(ServerContext* context, const v1::Rpc##Request* request, \
             ServerWriter<v1::Rpc##Response>* writer) override {      \
    return Stream(#Rpc, *context, *request, *writer);                 \
  }

class Service final : public v1::HcovService::Service {
 public:
  explicit Service(State& state) : state_(state) {}

  Status FindMissing(ServerContext* context, const v1::FindMissingRequest* request,
                     v1::FindMissingResponse* response) override {
    return Answer("FindMissing", *context, [&](Call& call) {
      RequireIn("digests", request->digests_size() <= kMostDigests, "{} of them; the limit is {}",
                request->digests_size(), kMostDigests);
      if (request->digests_size() > 0) state_.cache.YieldToOlderWork(Staged(call));
      for (const std::string& digest : state_.uploads.FindMissing(
               call.user, {request->digests().begin(), request->digests().end()})) {
        response->add_digests(digest);
      }
      call.fields = {{"asked", request->digests_size()}, {"missing", response->digests_size()}};
    });
  }

  Status Upload(ServerContext* context, grpc::ServerReader<v1::UploadRequest>* reader,
                v1::UploadResponse* /*response*/) override {
    Status status = Answer("Upload", *context, [&](Call& call) {
      v1::UploadRequest message;
      const auto read = [&] {
        call.task.SetStage("receiving", 0);
        call.account.AwaitClient();
        return call.task.Read([&] { return reader->Read(&message); });
      };
      RequireIn("upload", read(), "no messages; it must have at least one");
      const Uploads::Header header = {message.digest(), message.size(), message.one_off()};
      call.fields.emplace_back("bytes", header.size);
      call.account.SetWorking(true);
      call.account.Add("upload: its first message",
                       message.data().size() +
                           std::min<std::size_t>(
                               header.size, std::min(kStreamWindow, state_.cache.budget() / 64)));
      bool first = true;
      const auto next = [&]() -> std::optional<std::string_view> {
        if (std::exchange(first, false) || read()) return message.data();
        call.account.NoteClientMoved();
        return std::nullopt;
      };
      state_.uploads.Receive(call.user, header, next, Staged(call));
    });
    if (!status.ok()) SkipRest<v1::UploadRequest>(*context, status, *reader);
    return status;
  }

  Status InvertNonlinear(ServerContext* context,
                         grpc::ServerReaderWriter<v1::InvertNonlinearResponse,
                                                  v1::InvertNonlinearRequest>* stream) override {
    using Request = v1::InvertNonlinearRequest;
    using Response = v1::InvertNonlinearResponse;
    Request first;
    const auto converse = [&](Call& call) {
      const auto read = [&](Request& next) {
        return call.task.Read([&] { return stream->Read(&next); });
      };
      RequireIn("problem", read(first) && first.has_problem(),
                "not given; it must be the first message");
      CountMemoryOf(first, call);
      const bool asks = first.problem().client_model() != v1::CLIENT_MODEL_UNSPECIFIED;
      if (!asks && JoinOrAllowJoining(call, first, TellOfJoining(*context, *stream))) return;
      Converse(call, first.problem(), read, Reply<Response>(call));
    };
    Status status = Answer("InvertNonlinear", *context, converse, WriterOf(*stream));
    Response last;
    last.set_question(v1::QUESTION_NO_MORE);
    if (status.error_code() != grpc::UNAUTHENTICATED) stream->Write(last);
    SkipRest<Request>(*context, status, *stream);
    return status;
  }

  HCOV_SERVE(Prepare)
  HCOV_SERVE(Matvec)
  HCOV_SERVE(Project)
  HCOV_SERVE(Solve)
  HCOV_SERVE(Krige)
  HCOV_SERVE(Invert)
  HCOV_SERVE(InvertPart)
  HCOV_SERVE(Fit)
  HCOV_SERVE(Variogram)
  HCOV_SERVE(Eigenmodes)
  HCOV_SERVE(PosteriorVariance)
  HCOV_SERVE(TraceRays)
  HCOV_SERVE(ScoreSurveys)
  HCOV_SERVE(Sample)
  HCOV_SERVE(RunFilter)
  HCOV_SERVE(FitFilter)
  HCOV_SERVE(CreateFilter)
  HCOV_SERVE(StepFilter)
  HCOV_SERVE(ReadFilter)
  HCOV_SERVE(ListFilters)

  Status ListEntries(ServerContext* context, const v1::ListEntriesRequest* /*request*/,
                     ServerWriter<v1::ListEntriesResponse>* writer) override {
    const auto list = [&](Call& call) {
      server::ListEntries(
          call, [&](const auto& item) { Reply<v1::ListEntriesResponse>(call).Send(item); });
    };
    return Answer("ListEntries", *context, list, WriterOf(*writer));
  }

  Status DescribeEntry(ServerContext* context, const v1::DescribeEntryRequest* request,
                       v1::DescribeEntryResponse* response) override {
    return Answer("DescribeEntry", *context,
                  [&](Call& call) { server::DescribeEntry(call, request->id(), *response); });
  }

  Status PinEntry(ServerContext* context, const v1::PinEntryRequest* request,
                  v1::PinEntryResponse* /*response*/) override {
    return Answer("PinEntry", *context,
                  [&](Call& call) { server::PinEntry(call, request->id(), !request->unpin()); });
  }

  Status EvictEntry(ServerContext* context, const v1::EvictEntryRequest* request,
                    v1::EvictEntryResponse* /*response*/) override {
    return Answer("EvictEntry", *context,
                  [&](Call& call) { server::EvictEntry(call, request->id()); });
  }

  Status PublishModel(ServerContext* context, const v1::PublishModelRequest* request,
                      v1::PublishModelResponse* response) override {
    return Answer("PublishModel", *context, [&](Call& call) {
      CountMemoryOf(*request, call);
      server::PublishModel(call, *request, *response->mutable_model());
    });
  }

  Status ListModels(ServerContext* context, const v1::ListModelsRequest* request,
                    ServerWriter<v1::ListModelsResponse>* writer) override {
    const auto list = [&](Call& call) {
      server::ListModels(call, request->name(),
                         [&](const auto& item) { Reply<v1::ListModelsResponse>(call).Send(item); });
    };
    return Answer("ListModels", *context, list, WriterOf(*writer));
  }

  Status DeleteModel(ServerContext* context, const v1::DeleteModelRequest* request,
                     v1::DeleteModelResponse* /*response*/) override {
    return Answer("DeleteModel", *context,
                  [&](Call& call) { server::DeleteModel(call, request->name()); });
  }

  Status DeleteFilter(ServerContext* context, const v1::DeleteFilterRequest* request,
                      v1::DeleteFilterResponse* /*response*/) override {
    return Answer("DeleteFilter", *context, [&](Call& call) {
      server::DeleteFilter(call, request->name(), request->owner());
    });
  }

  Status SubmitJob(ServerContext* context, const v1::SubmitJobRequest* request,
                   v1::SubmitJobResponse* response) override {
    return Answer("SubmitJob", *context, [&](Call& call) {
      CountMemoryOf(*request, call);
      EncodeJob(call, server::SubmitJob(call, *request), *response->mutable_job());
    });
  }

  Status ListJobs(ServerContext* context, const v1::ListJobsRequest* request,
                  ServerWriter<v1::ListJobsResponse>* writer) override {
    return Answer(
        "ListJobs", *context, [&](Call& call) { server::ListJobs(call, *request); },
        WriterOf(*writer));
  }

  Status WaitJob(ServerContext* context, const v1::WaitJobRequest* request,
                 ServerWriter<v1::WaitJobResponse>* writer) override {
    const auto wait = [&](Call& call) {
      TellOfJoining(*context, *writer)();
      server::WaitJob(call, request->name());
    };
    return Answer("WaitJob", *context, wait, WriterOf(*writer));
  }

  Status CancelJob(ServerContext* context, const v1::CancelJobRequest* request,
                   v1::CancelJobResponse* /*response*/) override {
    return Answer(
        "CancelJob", *context, [&](Call& call) { server::CancelJob(call, *request); }, nullptr,
        Kind::kControl);
  }

  Status ListCalls(ServerContext* context, const v1::ListCallsRequest* /*request*/,
                   ServerWriter<v1::ListCallsResponse>* writer) override {
    return Answer("ListCalls", *context, server::ListCalls, WriterOf(*writer), Kind::kControl);
  }

  Status CancelCall(ServerContext* context, const v1::CancelCallRequest* request,
                    v1::CancelCallResponse* /*response*/) override {
    return Answer(
        "CancelCall", *context, [&](Call& call) { server::CancelCall(call, request->id()); },
        nullptr, Kind::kControl);
  }

 private:
  Status Answer(const char* rpc, ServerContext& context, const Body& body,
                const ReplyWriter& write = nullptr, Kind kind = Kind::kCall) {
    Sender sender(context, write);
    const Origin origin = {
        .rpc = rpc,
        .token = Metadata(context, wire::kTokenKey),
        .common_name = state_.options.tls_client_ca.empty() ? "" : CommonName(context),
        .cache = Metadata(context, wire::kCacheKey),
        .explains = !Metadata(context, wire::kExplainKey).empty(),
        .route = Metadata(context, wire::kRouteKey),
        .id = Metadata(context, wire::kCallKey),
        .kind = kind,
        .listener = {context.peer(), std::bind_front(&Sender::Write, &sender),
                     [&] { return context.IsCancelled(); }, [&] { sender.HangUp(); },
                     context.deadline()}};
    const auto [outcome, filter_route] = Guard(state_, origin, body);
    if (!filter_route.empty()) context.AddTrailingMetadata(wire::kRouteKey, filter_route);
    if (outcome.code() == grpc::OK) return Status::OK;
    context.AddTrailingMetadata(wire::kAnsweredKey, "1");
    return {static_cast<grpc::StatusCode>(outcome.code()), outcome.what()};
  }

  // gRPC resets a stream that it answers before its end, and HAProxy 2.6 then drops the answer.
  template <typename Request>
  void SkipRest(const ServerContext& context, const Status& status,
                grpc::internal::ReaderInterface<Request>& reader) {
    if (status.error_code() == grpc::UNAUTHENTICATED ||
        !context.client_metadata().contains("x-forwarded-for") || !skips_.try_acquire())
      return;
    Request message;
    while (reader.Read(&message)) message.Clear();
    skips_.release();
  }

  template <typename Request, typename Response>
  Status Stream(const char* rpc, ServerContext& context, const Request& request,
                ServerWriter<Response>& writer) {
    const auto serve = [&](Call& call) {
      CountMemoryOf(request, call);
      if (CanBeJoined(request) && JoinOrAllowJoining(call, request, TellOfJoining(context, writer)))
        return;
      Serve(call, request, Reply<Response>(call));
    };
    return Answer(rpc, context, serve, WriterOf(writer));
  }

  State& state_;
  std::counting_semaphore<> skips_{kMostSkippedUploads};
};

}  // namespace

std::unique_ptr<grpc::Service> MakeService(State& state) {
  return std::make_unique<Service>(state);
}

}  // namespace hcov::server
