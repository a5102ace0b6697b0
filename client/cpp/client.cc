#include "client/cpp/client.h"

#include <grpcpp/create_channel.h>
#include <grpcpp/security/credentials.h>

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "client/cpp/internal/encoder.h"
#include "client/cpp/internal/results.h"
#include "hcov/v1/service.grpc.pb.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

using Stub = v1::HcovService::Stub;

// The server may drop an upload between its arrival and its use, but hardly this often.
constexpr int kUploadRounds = 4;
constexpr std::chrono::milliseconds kCancelPollPeriod(20);

void ThrowIfFailed(const grpc::Status& status) {
  const std::string& message = status.error_message();
  switch (status.error_code()) {
    case grpc::OK:
      return;
    case grpc::INVALID_ARGUMENT:
      throw Error(ErrorCode::kInvalidArgument, message);
    case grpc::OUT_OF_RANGE:
      throw Error(ErrorCode::kNumerical, message);
    case grpc::RESOURCE_EXHAUSTED:
      throw Error(ErrorCode::kResourceExhausted, message);
    case grpc::CANCELLED:
      throw Error(ErrorCode::kCancelled, "cancelled");
    case grpc::UNAVAILABLE:
      throw Error(ErrorCode::kUnavailable, "the server is unavailable: " + message);
    default:
      throw Error(ErrorCode::kInternal, "the call failed with gRPC status " +
                                            std::to_string(status.error_code()) + ": " + message);
  }
}

// The context of one RPC, which is cancelled when the caller asks.
class Rpc {
 public:
  explicit Rpc(const CallOptions& call) {
    if (!call.is_cancelled) return;
    if (call.is_cancelled()) throw Error(ErrorCode::kCancelled, "cancelled");
    watcher_ = std::jthread([this, &call](const std::stop_token& stop) {
      std::mutex mutex;
      std::unique_lock lock(mutex);
      std::condition_variable_any sleep;
      while (
          !sleep.wait_for(lock, stop, kCancelPollPeriod, [&] { return stop.stop_requested(); })) {
        if (call.is_cancelled()) context_.TryCancel();
      }
    });
  }

  grpc::ClientContext* context() { return &context_; }

 private:
  grpc::ClientContext context_;  // Its destructor cancels an RPC that an exception left running.
  std::jthread watcher_;
};

void Upload(Stub& stub, const std::string& digest, std::string_view bytes,
            const CallOptions& call) {
  Rpc rpc(call);
  v1::UploadResponse response;
  const auto writer = stub.Upload(rpc.context(), &response);
  v1::UploadRequest message;
  message.set_digest(digest);
  message.set_size(std::ssize(bytes));
  for (std::size_t sent = 0; sent < bytes.size();) {
    message.mutable_data()->assign(bytes.substr(sent, wire::kChunkBytes));
    if (!writer->Write(message)) break;
    sent += message.data().size();
    if (call.on_progress) {
      call.on_progress("uploading", static_cast<double>(sent) / static_cast<double>(bytes.size()));
    }
  }
  writer->WritesDone();
  ThrowIfFailed(writer->Finish());
}

void UploadMissing(Stub& stub, const Encoder& encoder, const CallOptions& call) {
  if (encoder.uploads().empty()) return;
  v1::FindMissingRequest request;
  for (const auto& upload : encoder.uploads()) request.add_digests(upload.first);
  v1::FindMissingResponse missing;
  ThrowIfFailed(stub.FindMissing(Rpc(call).context(), request, &missing));
  for (const std::string& digest : missing.digests()) {
    const auto upload = encoder.uploads().find(digest);
    if (upload != encoder.uploads().end()) Upload(stub, digest, upload->second, call);
  }
}

// Runs a computing RPC, and gives `on_result` each event that is neither progress nor the report.
template <typename Request, typename Response, typename OnResult>
Report Compute(const std::shared_ptr<grpc::Channel>& channel,
               std::unique_ptr<grpc::ClientReader<Response>> (Stub::*start)(grpc::ClientContext*,
                                                                            const Request&),
               const Request& request, const Encoder& encoder, const CallOptions& call,
               const OnResult& on_result) {
  Stub stub(channel);
  for (int round = 0; round < kUploadRounds; ++round) {
    UploadMissing(stub, encoder, call);
    Rpc rpc(call);
    const auto reader = (stub.*start)(rpc.context(), request);
    std::optional<Report> report;
    for (Response event; reader->Read(&event);) {
      if (event.has_report()) {
        report = DecodeReport(event.report());
      } else if (!event.has_progress()) {
        on_result(event);
      } else if (call.on_progress) {
        call.on_progress(event.progress().stage(), event.progress().fraction());
      }
    }
    const grpc::Status status = reader->Finish();
    if (status.error_code() == grpc::FAILED_PRECONDITION) continue;
    ThrowIfFailed(status);
    if (!report) throw Error(ErrorCode::kInternal, "the server sent no report");
    return *std::move(report);
  }
  throw Error(ErrorCode::kResourceExhausted,
              "the server keeps dropping this request's arrays; it has too little memory for them");
}

Report PrepareFor(const std::shared_ptr<grpc::Channel>& channel, const Model& model,
                  const Survey* survey, const CallOptions& call) {
  Encoder encoder;
  v1::PrepareRequest request;
  encoder.Encode(model, *request.mutable_model());
  if (survey != nullptr) encoder.Encode(*survey, *request.mutable_survey());
  return Compute(channel, &Stub::Prepare, request, encoder, call, [](const auto& /*event*/) {});
}

std::shared_ptr<grpc::Channel> Connect(const std::string& address) {
  grpc::ChannelArguments arguments;
  // A proxy named in the environment cannot reach this machine's own ports.
  if (wire::IsLoopback(address)) arguments.SetInt(GRPC_ARG_ENABLE_HTTP_PROXY, 0);
  // Clients do not share connections, nor the pause that follows a failed one.
  arguments.SetInt(GRPC_ARG_USE_LOCAL_SUBCHANNEL_POOL, 1);
  return grpc::CreateCustomChannel(address, grpc::InsecureChannelCredentials(), arguments);
}

}  // namespace

Client::Client(const std::string& address) : channel_(Connect(address)) {}

Client::Client(std::shared_ptr<grpc::Channel> channel) : channel_(std::move(channel)) {}

Report Client::Prepare(const Model& model, const CallOptions& call) const {
  return PrepareFor(channel_, model, nullptr, call);
}

Report Client::Prepare(const Model& model, const Survey& survey, const CallOptions& call) const {
  return PrepareFor(channel_, model, &survey, call);
}

MatvecResult Client::Matvec(const Model& model, const Eigen::Ref<const Matrix>& x,
                            const CallOptions& call) const {
  Encoder encoder;
  v1::MatvecRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.EncodeOperand(x, *request.mutable_x());
  Assembler<Matrix> y;
  Report report = Compute(channel_, &Stub::Matvec, request, encoder, call, [&](const auto& event) {
    if (event.has_y()) y.Add(event.y());
  });
  return {y.Take(), std::move(report)};
}

SolveResult Client::Solve(const Model& model, const Eigen::Ref<const Matrix>& rhs,
                          const SolveOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::SolveRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(options.noise, *request.mutable_noise());
  if (rhs.cols() > 0) encoder.EncodeOperand(rhs, *request.mutable_rhs());
  request.set_log_determinant(options.log_determinant);
  request.set_solver(static_cast<v1::Solver>(ParseSolver(options.solver)));

  Assembler<Matrix> x;
  v1::SolveSummary summary;
  Report report = Compute(channel_, &Stub::Solve, request, encoder, call, [&](const auto& event) {
    if (event.has_x()) x.Add(event.x());
    if (event.has_summary()) summary = event.summary();
  });
  DecodeSummary(summary, report);
  return {rhs.cols() > 0 ? x.Take() : Matrix(rhs), std::move(report)};
}

InvertResult Client::Invert(const Model& model, const Survey& survey,
                            const Eigen::Ref<const Vector>& observations,
                            const InvertOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::InvertRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(survey, *request.mutable_survey());
  encoder.Encode(options.prior_mean, *request.mutable_prior_mean());
  const Eigen::Ref<const Matrix> column = observations;
  encoder.EncodeOperand(column, *request.mutable_observations());
  request.set_variance(options.variance);
  request.set_solver(static_cast<v1::Solver>(ParseSolver(options.solver)));

  Assembler<Vector> mean;
  Assembler<Vector> drift;
  Assembler<Vector> variance;
  v1::InversionSummary summary;
  Report report = Compute(channel_, &Stub::Invert, request, encoder, call, [&](const auto& event) {
    if (event.has_mean()) mean.Add(event.mean());
    if (event.has_drift()) drift.Add(event.drift());
    if (event.has_variance()) variance.Add(event.variance());
    if (event.has_summary()) summary = event.summary();
  });
  report.rms_misfit = summary.rms_misfit();
  report.drift_names.assign(summary.drift_names().begin(), summary.drift_names().end());
  return {mean.Take(), drift.Take(), options.variance ? variance.Take() : Vector(),
          std::move(report)};
}

VarianceResult Client::PosteriorVariance(const Model& model, const Survey& survey,
                                         const std::vector<Index>& missing_rows,
                                         const CallOptions& call) const {
  Encoder encoder;
  v1::PosteriorVarianceRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(survey, *request.mutable_survey());
  request.mutable_missing_rows()->Add(missing_rows.begin(), missing_rows.end());
  Assembler<Vector> variance;
  Report report =
      Compute(channel_, &Stub::PosteriorVariance, request, encoder, call, [&](const auto& event) {
        if (event.has_variance()) variance.Add(event.variance());
      });
  return {variance.Take(), std::move(report)};
}

}  // namespace hcov::client
