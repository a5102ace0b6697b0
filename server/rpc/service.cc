#include "server/rpc/service.h"

#include <utility>

#include "hcov/v1/service.grpc.pb.h"
#include "server/cache/memory.h"
#include "server/layers/inversion.h"
#include "server/layers/product.h"
#include "server/layers/solution.h"
#include "server/rpc/decode.h"
#include "server/rpc/guard.h"
#include "server/rpc/monitor.h"
#include "server/rpc/reply.h"

namespace hcov::server {
namespace {

constexpr double kProductTolerance = 1e-6;
constexpr double kSolveTolerance = 1e-6;
constexpr double kInversionTolerance = 1e-4;
constexpr int kMostDigests = 10000;

// The reply stream of a computing RPC.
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
  explicit Service(ServerOptions options)
      : options_(std::move(options)),
        cache_(options_.memory > 0 ? options_.memory : machine_memory_) {}

  grpc::Status FindMissing(grpc::ServerContext* call, const v1::FindMissingRequest* request,
                           v1::FindMissingResponse* response) override {
    return Guard(options_, "FindMissing", call->peer(), [&] {
      Require(request->digests_size() <= kMostDigests, "digests: {} of them; the limit is {}",
              request->digests_size(), kMostDigests);
      for (const std::string& digest : request->digests()) {
        if (!uploads_.Find("digests", digest)) response->add_digests(digest);
      }
      return fmt::format("asked={} missing={}", request->digests_size(), response->digests_size());
    });
  }

  grpc::Status Upload(grpc::ServerContext* call, grpc::ServerReader<v1::UploadRequest>* reader,
                      v1::UploadResponse* /*response*/) override {
    return Guard(options_, "Upload", call->peer(), [&] {
      v1::UploadRequest message;
      Require(reader->Read(&message), "upload: no messages; it must have at least one");
      const std::string digest = message.digest();
      const std::int64_t size = message.size();
      bool first = true;
      uploads_.Receive(digest, size, [&]() -> std::optional<std::string_view> {
        if (std::exchange(first, false) || reader->Read(&message)) return message.data();
        return std::nullopt;
      });
      return fmt::format("bytes={}", size);
    });
  }

  grpc::Status Prepare(grpc::ServerContext* call, const v1::PrepareRequest* request,
                       grpc::ServerWriter<v1::PrepareResponse>* writer) override {
    const auto compute = [&](Job& job, const ArrayDecoder& arrays) {
      if (request->has_survey()) {
        const ModelInput model = DecodeModel(arrays, request->model(), kInversionTolerance);
        PrepareInversion(job, model, DecodeSurvey(arrays, request->survey(), model));
      } else {
        PrepareProduct(job, DecodeModel(arrays, request->model(), kProductTolerance));
      }
    };
    return Serve("Prepare", *call, *request, *writer, compute, [](auto& /*reply*/) {});
  }

  grpc::Status Matvec(grpc::ServerContext* call, const v1::MatvecRequest* request,
                      grpc::ServerWriter<v1::MatvecResponse>* writer) override {
    Matrix y;
    const auto compute = [&](Job& job, const ArrayDecoder& arrays) {
      const ModelInput model = DecodeModel(arrays, request->model(), kProductTolerance);
      y = ComputeProduct(job, model, DecodeVectors(arrays, "x", request->x(), model));
    };
    return Serve("Matvec", *call, *request, *writer, compute, [&](auto& reply) {
      reply.SendArray(&v1::MatvecResponse::mutable_y, y, request->x().shape_size() < 2);
    });
  }

  grpc::Status Solve(grpc::ServerContext* call, const v1::SolveRequest* request,
                     grpc::ServerWriter<v1::SolveResponse>* writer) override {
    Solution solution;
    const auto compute = [&](Job& job, const ArrayDecoder& arrays) {
      const ModelInput model = DecodeModel(arrays, request->model(), kSolveTolerance);
      solution = ComputeSolution(job, model, DecodeSolve(arrays, *request, model));
    };
    return Serve("Solve", *call, *request, *writer, compute, [&](auto& reply) {
      if (request->has_rhs()) {
        reply.SendArray(&v1::SolveResponse::mutable_x, solution.result.x,
                        request->rhs().shape_size() < 2);
      }
      v1::SolveResponse response;
      EncodeSummary(solution, *response.mutable_summary());
      reply.Send(response);
    });
  }

  grpc::Status Invert(grpc::ServerContext* call, const v1::InvertRequest* request,
                      grpc::ServerWriter<v1::InvertResponse>* writer) override {
    Inversion result;
    const auto compute = [&](Job& job, const ArrayDecoder& arrays) {
      const ModelInput model = DecodeModel(arrays, request->model(), kInversionTolerance);
      const SurveyInput survey = DecodeSurvey(arrays, request->survey(), model);
      result = ComputeInversion(job, model, survey, DecodeData(arrays, *request, model, survey),
                                request->variance());
    };
    return Serve("Invert", *call, *request, *writer, compute, [&](auto& reply) {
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
      grpc::ServerContext* call, const v1::PosteriorVarianceRequest* request,
      grpc::ServerWriter<v1::PosteriorVarianceResponse>* writer) override {
    Cached<hcov::PosteriorVariance> result;
    const auto compute = [&](Job& job, const ArrayDecoder& arrays) {
      const ModelInput model = DecodeModel(arrays, request->model(), kInversionTolerance);
      const SurveyInput survey = DecodeSurvey(arrays, request->survey(), model);
      const std::span<const std::int64_t> missing(request->missing_rows().data(),
                                                  request->missing_rows_size());
      result = ComputeVariance(job, model, survey, DecodePresentRows(missing, survey));
    };
    return Serve("PosteriorVariance", *call, *request, *writer, compute, [&](auto& reply) {
      reply.SendArray(&v1::PosteriorVarianceResponse::mutable_variance, result->variance);
    });
  }

 private:
  using Computation = std::function<void(Job&, const ArrayDecoder&)>;

  // What all computing RPCs share: progress while `compute` runs, then results, then the report.
  template <typename Response, typename SendResults>
  grpc::Status Serve(std::string_view rpc, grpc::ServerContext& call,
                     const google::protobuf::Message& request, grpc::ServerWriter<Response>& writer,
                     const Computation& compute, const SendResults& send_results) {
    return Guard(options_, rpc, call.peer(), [&] {
      Reply<Response> reply(writer);
      const Report report =
          Run(request, compute,
              {.is_gone = [&] { return call.IsCancelled(); },
               .send_progress = std::bind_front(&Reply<Response>::SendProgress, &reply)});
      send_results(reply);
      Response response;
      EncodeReport(report, *response.mutable_report());
      reply.Send(response);
      return fmt::format("method={} cache={} bytes={} error={:.1e}", MethodName(report.method),
                         report.built ? "built" : "memory", report.bytes, report.error_estimate);
    });
  }

  Report Run(const google::protobuf::Message& request, const Computation& compute,
             Monitor::Client client) {
    const ArrayDecoder arrays(uploads_, request);
    const std::size_t limit = machine_memory_ / 100 * 93;
    const Monitor monitor(std::move(client), limit);
    Job job(cache_, monitor.context());
    try {
      compute(job, arrays);
    } catch (const Error& error) {
      if (error.code() != ErrorCode::kCancelled || !monitor.ran_out_of_memory()) throw;
      Fail(ErrorCode::kResourceExhausted,
           "the server's memory passed {}; loosen the tolerance or use fewer unknowns",
           FormatBytes(static_cast<double>(limit)));
    }
    return job.report();
  }

  const ServerOptions options_;
  const std::size_t machine_memory_ = MachineMemory();
  Cache cache_;
  const Uploads uploads_{cache_};
};

}  // namespace

std::unique_ptr<grpc::Service> MakeService(const ServerOptions& options) {
  return std::make_unique<Service>(options);
}

}  // namespace hcov::server
