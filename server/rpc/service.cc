#include "server/rpc/service.h"

#include <mutex>
#include <semaphore>
#include <utility>

#include "hcov/v1/service.grpc.pb.h"
#include "server/rpc/entries.h"
#include "server/rpc/guard.h"
#include "server/rpc/published.h"
#include "server/rpc/serve.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

constexpr int kMostDigests = 10000;
// Each holds one of the threads that admission does not count.
constexpr int kMostSkippedUploads = 16;

// Inline arrays lie in the request until the call ends.
Cache::Received CountMemoryOf(const google::protobuf::Message& request, Cache& cache) {
  return {cache, "request: with its inline arrays", request.SpaceUsedLong()};
}

template <typename Response>
Reply<Response> ReplyTo(grpc::ServerWriter<Response>& writer) {
  return Reply<Response>([&writer](const Response& response) { return writer.Write(response); });
}

// The method of an RPC that has a Serve.
#define HCOV_SERVE(Rpc)                                                          \
  grpc::Status Rpc(grpc::ServerContext* origin, const v1::Rpc##Request* request, \
                   grpc::ServerWriter<v1::Rpc##Response>* writer) override {     \
    return Stream(#Rpc, *origin, *request, *writer);                             \
  }

class Service final : public v1::HcovService::Service {
 public:
  explicit Service(State& state) : state_(state) {}

  grpc::Status FindMissing(grpc::ServerContext* origin, const v1::FindMissingRequest* request,
                           v1::FindMissingResponse* response) override {
    return Guard(state_, "FindMissing", *origin, [&](Call& call) {
      RequireIn("digests", request->digests_size() <= kMostDigests, "{} of them; the limit is {}",
                request->digests_size(), kMostDigests);
      for (const std::string& digest : request->digests()) {
        if (!state_.uploads.Has(call.user, "digests", digest)) response->add_digests(digest);
      }
      call.fields = {{"asked", request->digests_size()}, {"missing", response->digests_size()}};
    });
  }

  grpc::Status Upload(grpc::ServerContext* origin, grpc::ServerReader<v1::UploadRequest>* reader,
                      v1::UploadResponse* /*response*/) override {
    grpc::Status status = Guard(state_, "Upload", *origin, [&](Call& call) {
      v1::UploadRequest message;
      RequireIn("upload", reader->Read(&message), "no messages; it must have at least one");
      const Uploads::Header header = {message.digest(), message.size(), message.one_off()};
      call.fields.emplace_back("bytes", header.size);
      bool first = true;
      const auto next = [&]() -> std::optional<std::string_view> {
        if (std::exchange(first, false) || reader->Read(&message)) return message.data();
        return std::nullopt;
      };
      state_.uploads.Receive(call.user, header, next, call.context);
    });
    if (!status.ok()) SkipRest<v1::UploadRequest>(*origin, status, *reader);
    return status;
  }

  grpc::Status InvertNonlinear(
      grpc::ServerContext* origin,
      grpc::ServerReaderWriter<v1::InvertNonlinearResponse, v1::InvertNonlinearRequest>* stream)
      override {
    using Request = v1::InvertNonlinearRequest;
    using Response = v1::InvertNonlinearResponse;
    grpc::Status status = Guard(state_, "InvertNonlinear", *origin, [&](Call& call) {
      Request first;
      RequireIn("problem", stream->Read(&first) && first.has_problem(),
                "not given; it must be the first message");
      const auto counted = CountMemoryOf(first, state_.cache);
      const Reply<Response> reply(
          [&](const Response& response) { return stream->Write(response); });
      Converse(call, first.problem(), [&](Request& next) { return stream->Read(&next); }, reply);
    });
    Response last;
    last.set_question(v1::QUESTION_NO_MORE);
    if (status.error_code() != grpc::UNAUTHENTICATED) stream->Write(last);
    SkipRest<Request>(*origin, status, *stream);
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

  grpc::Status ListEntries(grpc::ServerContext* origin, const v1::ListEntriesRequest* /*request*/,
                           grpc::ServerWriter<v1::ListEntriesResponse>* writer) override {
    return Guard(state_, "ListEntries", *origin, [&](Call& call) {
      server::ListEntries(call, [&](const auto& response) { ReplyTo(*writer).Send(response); });
    });
  }

  grpc::Status DescribeEntry(grpc::ServerContext* origin, const v1::DescribeEntryRequest* request,
                             v1::DescribeEntryResponse* response) override {
    return Guard(state_, "DescribeEntry", *origin,
                 [&](Call& call) { server::DescribeEntry(call, request->id(), *response); });
  }

  grpc::Status PinEntry(grpc::ServerContext* origin, const v1::PinEntryRequest* request,
                        v1::PinEntryResponse* /*response*/) override {
    return Guard(state_, "PinEntry", *origin,
                 [&](Call& call) { server::PinEntry(call, request->id(), !request->unpin()); });
  }

  grpc::Status EvictEntry(grpc::ServerContext* origin, const v1::EvictEntryRequest* request,
                          v1::EvictEntryResponse* /*response*/) override {
    return Guard(state_, "EvictEntry", *origin,
                 [&](Call& call) { server::EvictEntry(call, request->id()); });
  }

  grpc::Status PublishModel(grpc::ServerContext* origin, const v1::PublishModelRequest* request,
                            v1::PublishModelResponse* response) override {
    return Guard(state_, "PublishModel", *origin, [&](Call& call) {
      const auto counted = CountMemoryOf(*request, state_.cache);
      server::PublishModel(call, *request, *response->mutable_model());
    });
  }

  grpc::Status ListModels(grpc::ServerContext* origin, const v1::ListModelsRequest* request,
                          grpc::ServerWriter<v1::ListModelsResponse>* writer) override {
    return Guard(state_, "ListModels", *origin, [&](Call& call) {
      server::ListModels(call, request->name(),
                         [&](const auto& response) { ReplyTo(*writer).Send(response); });
    });
  }

  grpc::Status DeleteModel(grpc::ServerContext* origin, const v1::DeleteModelRequest* request,
                           v1::DeleteModelResponse* /*response*/) override {
    return Guard(state_, "DeleteModel", *origin,
                 [&](Call& call) { server::DeleteModel(call, request->name()); });
  }

  grpc::Status DeleteFilter(grpc::ServerContext* origin, const v1::DeleteFilterRequest* request,
                            v1::DeleteFilterResponse* /*response*/) override {
    return Guard(state_, "DeleteFilter", *origin,
                 [&](Call& call) { server::DeleteFilter(call, request->name()); });
  }

 private:
  // gRPC resets a stream that it answers before its end, and HAProxy 2.6 then drops the answer.
  template <typename Request>
  void SkipRest(const grpc::ServerContext& origin, const grpc::Status& status,
                grpc::internal::ReaderInterface<Request>& reader) {
    if (status.error_code() == grpc::UNAUTHENTICATED ||
        !origin.client_metadata().contains("x-forwarded-for") || !skips_.try_acquire())
      return;
    Request message;
    while (reader.Read(&message)) message.Clear();
    skips_.release();
  }

  template <typename Request, typename Response>
  grpc::Status Stream(std::string_view rpc, grpc::ServerContext& origin, const Request& request,
                      grpc::ServerWriter<Response>& writer) {
    return Guard(state_, rpc, origin, [&](Call& call) {
      const auto counted = CountMemoryOf(request, state_.cache);
      Serve(call, request, ReplyTo(writer));
    });
  }

  State& state_;
  std::counting_semaphore<> skips_{kMostSkippedUploads};
};

}  // namespace

std::unique_ptr<grpc::Service> MakeService(State& state) {
  return std::make_unique<Service>(state);
}

}  // namespace hcov::server
