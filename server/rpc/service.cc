#include "server/rpc/service.h"

#include <utility>

#include "hcov/v1/service.grpc.pb.h"
#include "server/layers/inversion.h"
#include "server/layers/product.h"
#include "server/layers/solution.h"
#include "server/rpc/compute.h"
#include "server/rpc/decode.h"
#include "server/rpc/entries.h"
#include "server/rpc/guard.h"
#include "server/rpc/published.h"
#include "server/rpc/reply.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

constexpr double kProductTolerance = 1e-6;
constexpr double kSolveTolerance = 1e-6;
constexpr double kInversionTolerance = 1e-4;
constexpr int kMostDigests = 10000;

// The reply stream of an RPC.
template <typename Response>
class Reply {
 public:
  explicit Reply(grpc::ServerWriter<Response>& writer) : writer_(writer) {}

  void SendProgress(const std::string& stage, double fraction) {
    Response response;
    response.mutable_progress()->set_stage(stage);
    response.mutable_progress()->set_fraction(fraction);
    writer_.Write(response);
  }

  void Send(const Response& response) {
    if (!writer_.Write(response)) Fail(ErrorCode::kCancelled, "cancelled");
  }

  void SendArray(v1::ArrayChunk* (Response::*event)(), ConstMatrixRef values,
                 bool as_vector = true) {
    Response response;
    SendChunks(values, as_vector, *(response.*event)(), [&] { Send(response); });
  }

 private:
  grpc::ServerWriter<Response>& writer_;
};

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
    return Guard(state_, "Upload", *origin, [&](Call& call) {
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
  }

  grpc::Status Prepare(grpc::ServerContext* origin, const v1::PrepareRequest* request,
                       grpc::ServerWriter<v1::PrepareResponse>* writer) override {
    const auto compute = [&](Job& job, const Inputs& inputs) {
      if (request->has_survey()) {
        const ModelInput model = inputs.Model(kInversionTolerance);
        PrepareInversion(job, model, DecodeSurvey(inputs.arrays(), request->survey(), model));
      } else {
        PrepareProduct(job, inputs.Model(kProductTolerance));
      }
    };
    return Serve("Prepare", *origin, *request, *writer, compute, [](auto& /*reply*/) {});
  }

  grpc::Status Matvec(grpc::ServerContext* origin, const v1::MatvecRequest* request,
                      grpc::ServerWriter<v1::MatvecResponse>* writer) override {
    Matrix y;
    const auto compute = [&](Job& job, const Inputs& inputs) {
      const ModelInput model = inputs.Model(kProductTolerance);
      y = ComputeProduct(job, model, DecodeVectors(inputs.arrays(), "x", request->x(), model));
    };
    return Serve("Matvec", *origin, *request, *writer, compute, [&](auto& reply) {
      reply.SendArray(&v1::MatvecResponse::mutable_y, y, request->x().shape_size() < 2);
    });
  }

  grpc::Status Solve(grpc::ServerContext* origin, const v1::SolveRequest* request,
                     grpc::ServerWriter<v1::SolveResponse>* writer) override {
    Solution solution;
    const auto compute = [&](Job& job, const Inputs& inputs) {
      const ModelInput model = inputs.Model(kSolveTolerance);
      solution = ComputeSolution(job, model, DecodeSolve(inputs.arrays(), *request, model));
    };
    return Serve("Solve", *origin, *request, *writer, compute, [&](auto& reply) {
      if (request->has_rhs()) {
        reply.SendArray(&v1::SolveResponse::mutable_x, solution.result.x,
                        request->rhs().shape_size() < 2);
      }
      v1::SolveResponse response;
      EncodeSummary(solution, *response.mutable_summary());
      reply.Send(response);
    });
  }

  grpc::Status Invert(grpc::ServerContext* origin, const v1::InvertRequest* request,
                      grpc::ServerWriter<v1::InvertResponse>* writer) override {
    Inversion result;
    const auto compute = [&](Job& job, const Inputs& inputs) {
      const ModelInput model = inputs.Model(kInversionTolerance);
      const SurveyInput survey = DecodeSurvey(inputs.arrays(), request->survey(), model);
      result =
          ComputeInversion(job, model, survey, DecodeData(inputs.arrays(), *request, model, survey),
                           request->variance());
    };
    return Serve("Invert", *origin, *request, *writer, compute, [&](auto& reply) {
      reply.SendArray(&v1::InvertResponse::mutable_mean, result.mean.mean);
      reply.SendArray(&v1::InvertResponse::mutable_drift, result.mean.drift);
      if (result.variance) {
        reply.SendArray(&v1::InvertResponse::mutable_variance, result.variance->variance);
      }
      v1::InvertResponse response;
      v1::InversionSummary& summary = *response.mutable_summary();
      for (const std::string& name : result.drift_names) summary.add_drift_names(name);
      summary.set_rms_misfit(result.mean.rms_misfit);
      reply.Send(response);
    });
  }

  grpc::Status PosteriorVariance(
      grpc::ServerContext* origin, const v1::PosteriorVarianceRequest* request,
      grpc::ServerWriter<v1::PosteriorVarianceResponse>* writer) override {
    Cached<hcov::PosteriorVariance> result;
    const auto compute = [&](Job& job, const Inputs& inputs) {
      const ModelInput model = inputs.Model(kInversionTolerance);
      const SurveyInput survey = DecodeSurvey(inputs.arrays(), request->survey(), model);
      const std::span<const std::int64_t> missing(request->missing_rows().data(),
                                                  request->missing_rows_size());
      result = ComputeVariance(job, model, survey, DecodePresentRows(missing, survey));
    };
    return Serve("PosteriorVariance", *origin, *request, *writer, compute, [&](auto& reply) {
      reply.SendArray(&v1::PosteriorVarianceResponse::mutable_variance, result->variance);
    });
  }

  grpc::Status ListEntries(grpc::ServerContext* origin, const v1::ListEntriesRequest* /*request*/,
                           grpc::ServerWriter<v1::ListEntriesResponse>* writer) override {
    return Guard(state_, "ListEntries", *origin, [&](Call& call) {
      server::ListEntries(call, [&](const auto& response) { Reply(*writer).Send(response); });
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
      server::PublishModel(call, *request, *response->mutable_model());
    });
  }

  grpc::Status ListModels(grpc::ServerContext* origin, const v1::ListModelsRequest* request,
                          grpc::ServerWriter<v1::ListModelsResponse>* writer) override {
    return Guard(state_, "ListModels", *origin, [&](Call& call) {
      server::ListModels(call, request->name(),
                         [&](const auto& response) { Reply(*writer).Send(response); });
    });
  }

  grpc::Status DeleteModel(grpc::ServerContext* origin, const v1::DeleteModelRequest* request,
                           v1::DeleteModelResponse* /*response*/) override {
    return Guard(state_, "DeleteModel", *origin,
                 [&](Call& call) { server::DeleteModel(call, request->name()); });
  }

 private:
  // What all computing RPCs share: progress while `compute` runs, then results, then the report.
  template <typename Request, typename Response, typename SendResults>
  grpc::Status Serve(std::string_view rpc, grpc::ServerContext& origin, const Request& request,
                     grpc::ServerWriter<Response>& writer, const Computation& compute,
                     const SendResults& send_results) {
    return Guard(state_, rpc, origin, [&](Call& call) {
      Reply<Response> reply(writer);
      const Report report = Compute(call, request, request.model(), compute,
                                    std::bind_front(&Reply<Response>::SendProgress, &reply));
      send_results(reply);
      Response response;
      EncodeReport(report, *response.mutable_report());
      reply.Send(response);
    });
  }

  State& state_;
};

}  // namespace

std::unique_ptr<grpc::Service> MakeService(State& state) {
  return std::make_unique<Service>(state);
}

}  // namespace hcov::server
