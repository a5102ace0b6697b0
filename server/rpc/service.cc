#include "server/rpc/service.h"

#include <semaphore>
#include <utility>

#include "hcov/v1/service.grpc.pb.h"
#include "server/rpc/design.h"
#include "server/rpc/eigenmodes.h"
#include "server/rpc/entries.h"
#include "server/rpc/filter.h"
#include "server/rpc/fit.h"
#include "server/rpc/guard.h"
#include "server/rpc/inversion.h"
#include "server/rpc/products.h"
#include "server/rpc/published.h"
#include "server/rpc/sampling.h"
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

class Service final : public v1::HcovService::Service {
 public:
  explicit Service(State& state) : state_(state) {}

  grpc::Status FindMissing(grpc::ServerContext* origin, const v1::FindMissingRequest* request,
                           v1::FindMissingResponse* response) override {
    return Guard(state_, "FindMissing", *origin, [&](Call& call) {
      Require(request->digests_size() <= kMostDigests, "digests: {} of them; the limit is {}",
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
      Require(reader->Read(&message), "upload: no messages; it must have at least one");
      const Uploads::Header header = {message.digest(), message.size(), message.one_off()};
      call.fields.emplace_back("bytes", header.size);
      bool first = true;
      const auto next = [&]() -> std::optional<std::string_view> {
        if (std::exchange(first, false) || reader->Read(&message)) return message.data();
        return std::nullopt;
      };
      state_.uploads.Receive(call.user, header, next, call.context);
    });
    if (!status.ok() && status.error_code() != grpc::UNAUTHENTICATED) SkipRest(*origin, *reader);
    return status;
  }

  grpc::Status Prepare(grpc::ServerContext* origin, const v1::PrepareRequest* request,
                       grpc::ServerWriter<v1::PrepareResponse>* writer) override {
    return Stream("Prepare", *origin, *request, *writer, ServePrepare);
  }

  grpc::Status Matvec(grpc::ServerContext* origin, const v1::MatvecRequest* request,
                      grpc::ServerWriter<v1::MatvecResponse>* writer) override {
    return Stream("Matvec", *origin, *request, *writer, ServeMatvec);
  }

  grpc::Status Project(grpc::ServerContext* origin, const v1::ProjectRequest* request,
                       grpc::ServerWriter<v1::ProjectResponse>* writer) override {
    return Stream("Project", *origin, *request, *writer, ServeProject);
  }

  grpc::Status Solve(grpc::ServerContext* origin, const v1::SolveRequest* request,
                     grpc::ServerWriter<v1::SolveResponse>* writer) override {
    return Stream("Solve", *origin, *request, *writer, ServeSolve);
  }

  grpc::Status Krige(grpc::ServerContext* origin, const v1::KrigeRequest* request,
                     grpc::ServerWriter<v1::KrigeResponse>* writer) override {
    return Stream("Krige", *origin, *request, *writer, ServeKrige);
  }

  grpc::Status Invert(grpc::ServerContext* origin, const v1::InvertRequest* request,
                      grpc::ServerWriter<v1::InvertResponse>* writer) override {
    return Stream("Invert", *origin, *request, *writer, ServeInvert);
  }

  grpc::Status Fit(grpc::ServerContext* origin, const v1::FitRequest* request,
                   grpc::ServerWriter<v1::FitResponse>* writer) override {
    return Stream("Fit", *origin, *request, *writer, ServeFit);
  }

  grpc::Status Eigenmodes(grpc::ServerContext* origin, const v1::EigenmodesRequest* request,
                          grpc::ServerWriter<v1::EigenmodesResponse>* writer) override {
    return Stream("Eigenmodes", *origin, *request, *writer, ServeEigenmodes);
  }

  grpc::Status PosteriorVariance(
      grpc::ServerContext* origin, const v1::PosteriorVarianceRequest* request,
      grpc::ServerWriter<v1::PosteriorVarianceResponse>* writer) override {
    return Stream("PosteriorVariance", *origin, *request, *writer, ServePosteriorVariance);
  }

  grpc::Status ScoreSurveys(grpc::ServerContext* origin, const v1::ScoreSurveysRequest* request,
                            grpc::ServerWriter<v1::ScoreSurveysResponse>* writer) override {
    return Stream("ScoreSurveys", *origin, *request, *writer, ServeScoreSurveys);
  }

  grpc::Status Sample(grpc::ServerContext* origin, const v1::SampleRequest* request,
                      grpc::ServerWriter<v1::SampleResponse>* writer) override {
    return Stream("Sample", *origin, *request, *writer, ServeSample);
  }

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

  grpc::Status RunFilter(grpc::ServerContext* origin, const v1::RunFilterRequest* request,
                         grpc::ServerWriter<v1::RunFilterResponse>* writer) override {
    return Stream("RunFilter", *origin, *request, *writer, ServeRunFilter);
  }

  grpc::Status CreateFilter(grpc::ServerContext* origin, const v1::CreateFilterRequest* request,
                            grpc::ServerWriter<v1::CreateFilterResponse>* writer) override {
    return Stream("CreateFilter", *origin, *request, *writer, ServeCreateFilter);
  }

  grpc::Status StepFilter(grpc::ServerContext* origin, const v1::StepFilterRequest* request,
                          grpc::ServerWriter<v1::StepFilterResponse>* writer) override {
    return Stream("StepFilter", *origin, *request, *writer, ServeStepFilter);
  }

  grpc::Status ReadFilter(grpc::ServerContext* origin, const v1::ReadFilterRequest* request,
                          grpc::ServerWriter<v1::ReadFilterResponse>* writer) override {
    return Stream("ReadFilter", *origin, *request, *writer, ServeReadFilter);
  }

  grpc::Status ListFilters(grpc::ServerContext* origin, const v1::ListFiltersRequest* request,
                           grpc::ServerWriter<v1::ListFiltersResponse>* writer) override {
    return Stream("ListFilters", *origin, *request, *writer, ServeListFilters);
  }

  grpc::Status DeleteFilter(grpc::ServerContext* origin, const v1::DeleteFilterRequest* request,
                            v1::DeleteFilterResponse* /*response*/) override {
    return Guard(state_, "DeleteFilter", *origin,
                 [&](Call& call) { server::DeleteFilter(call, request->name()); });
  }

 private:
  // gRPC resets a stream that it answers before its end, and HAProxy 2.6 then drops the answer.
  void SkipRest(const grpc::ServerContext& origin, grpc::ServerReader<v1::UploadRequest>& reader) {
    if (!origin.client_metadata().contains("x-forwarded-for") || !skips_.try_acquire()) return;
    v1::UploadRequest message;
    while (reader.Read(&message)) message.Clear();
    skips_.release();
  }

  template <typename Request, typename Response>
  grpc::Status Stream(std::string_view rpc, grpc::ServerContext& origin, const Request& request,
                      grpc::ServerWriter<Response>& writer,
                      void (*serve)(Call&, const Request&, const Reply<Response>&)) {
    return Guard(state_, rpc, origin, [&](Call& call) {
      const auto counted = CountMemoryOf(request, state_.cache);
      serve(call, request, ReplyTo(writer));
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
