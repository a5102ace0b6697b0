#include "client/cpp/client.h"

#include <grpcpp/channel.h>

#include "client/cpp/internal/call.h"
#include "client/cpp/internal/encoder.h"
#include "client/cpp/internal/results.h"
#include "hcov/v1/service.grpc.pb.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

using Stub = v1::HcovService::Stub;

// The server may drop an upload between its arrival and its use, but hardly this often.
constexpr int kUploadRounds = 4;

template <typename Request, typename Response>
using StreamingMethod =
    std::unique_ptr<grpc::ClientReader<Response>> (Stub::*)(grpc::ClientContext*, const Request&);

grpc::Status Send(Stub& stub, const std::string& digest, const Upload& upload, const Call& call) {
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
  return writer->Finish();
}

grpc::Status SendMissing(Stub& stub, const Encoder& encoder, const Call& call) {
  if (encoder.uploads().empty()) return grpc::Status::OK;
  v1::FindMissingRequest request;
  for (const auto& upload : encoder.uploads()) request.add_digests(upload.first);
  v1::FindMissingResponse missing;
  grpc::Status status = stub.FindMissing(Rpc(call).context(), request, &missing);
  for (const std::string& digest : missing.digests()) {
    const auto upload = encoder.uploads().find(digest);
    if (status.ok() && upload != encoder.uploads().end()) {
      status = Send(stub, digest, upload->second, call);
    }
  }
  return status;
}

// Runs `attempt` once the server holds the request's arrays, which a restart may have taken away.
void RunWithUploads(Link& link, const Encoder& encoder, const CallOptions& options,
                    const std::function<grpc::Status(Stub&, const Call&)>& attempt) {
  Stub stub(link.channel);
  Call call(link, options);
  call.Run([&] {
    for (int round = 0; round < kUploadRounds; ++round) {
      grpc::Status status = SendMissing(stub, encoder, call);
      if (status.ok()) status = attempt(stub, call);
      if (status.error_code() != grpc::FAILED_PRECONDITION) return status;
    }
    return grpc::Status(grpc::RESOURCE_EXHAUSTED,
                        "the server keeps dropping this request's arrays; together they exceed "
                        "its memory or this user's quota of uploads");
  });
}

// Runs a computing RPC, and gives `on_result` each event that is neither progress nor the report.
// `results` are what that fills; each attempt starts them afresh.
template <typename Request, typename Response, typename OnResult, typename... Results>
Report Compute(Link& link, StreamingMethod<Request, Response> method, const Request& request,
               const Encoder& encoder, const CallOptions& options, const OnResult& on_result,
               Results&... results) {
  std::optional<Report> report;
  RunWithUploads(link, encoder, options, [&](Stub& stub, const Call& call) {
    report.reset();
    ((results = Results()), ...);
    Rpc rpc(call);
    const auto reader = (stub.*method)(rpc.context(), request);
    for (Response event; reader->Read(&event);) {
      if (event.has_report()) {
        report = DecodeReport(event.report());
      } else if (event.has_progress()) {
        call.ShowProgress(event.progress().stage(), event.progress().fraction());
      } else {
        on_result(event);
      }
    }
    return reader->Finish();
  });
  if (!report) throw Error(ErrorCode::kInternal, "the server sent no report");
  return *std::move(report);
}

template <typename Request, typename Response>
Response Ask(Link& link,
             grpc::Status (Stub::*method)(grpc::ClientContext*, const Request&, Response*),
             const Request& request, Repeat repeat = Repeat::kSafe) {
  Stub stub(link.channel);
  const CallOptions options;
  Call call(link, options);
  Response response;
  call.Run([&] { return (stub.*method)(Rpc(call).context(), request, &response); }, repeat);
  return response;
}

template <typename Request, typename Response, typename Decode>
auto List(Link& link, StreamingMethod<Request, Response> method, const Request& request,
          const Decode& decode) {
  std::vector<decltype(decode(Response()))> items;
  RunWithUploads(link, {}, {}, [&](Stub& stub, const Call& call) {
    items.clear();
    Rpc rpc(call);
    const auto reader = (stub.*method)(rpc.context(), request);
    for (Response item; reader->Read(&item);) items.push_back(decode(item));
    return reader->Finish();
  });
  return items;
}

Report PrepareFor(Link& link, const Model& model, const Survey* survey, const CallOptions& call) {
  Encoder encoder;
  v1::PrepareRequest request;
  encoder.Encode(model, *request.mutable_model());
  if (survey != nullptr) encoder.Encode(*survey, *request.mutable_survey());
  return Compute(link, &Stub::Prepare, request, encoder, call, [](const auto& /*event*/) {});
}

template <typename Request>
Request NamingEntry(const std::string& id) {
  Request request;
  request.set_id(CheckedText("id", id));
  return request;
}

template <typename Request>
Request NamingModel(const std::string& name) {
  Request request;
  request.set_name(CheckedText("name", name));
  return request;
}

std::vector<PublishedModel> ModelsNamed(Link& link, const std::string& name) {
  return List(link, &Stub::ListModels, NamingModel<v1::ListModelsRequest>(name),
              [](const v1::ListModelsResponse& item) { return DecodeModel(item.model()); });
}

}  // namespace

Client::Client(const std::string& address, const ClientOptions& options)
    : link_(std::make_shared<Link>(address, options)) {}

Client::Client(std::shared_ptr<grpc::Channel> channel, const ClientOptions& options)
    : link_(std::make_shared<Link>(std::move(channel), options)) {}

Report Client::Prepare(const Model& model, const CallOptions& call) const {
  return PrepareFor(*link_, model, nullptr, call);
}

Report Client::Prepare(const Model& model, const Survey& survey, const CallOptions& call) const {
  return PrepareFor(*link_, model, &survey, call);
}

MatvecResult Client::Matvec(const Model& model, const Eigen::Ref<const Matrix>& x,
                            const CallOptions& call) const {
  Encoder encoder;
  v1::MatvecRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.EncodeOperand(x, *request.mutable_x());
  Assembler<Matrix> y;
  const auto collect = [&](const auto& event) {
    if (event.has_y()) y.Add(event.y());
  };
  Report report = Compute(*link_, &Stub::Matvec, request, encoder, call, collect, y);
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
  const auto collect = [&](const auto& event) {
    if (event.has_x()) x.Add(event.x());
    if (event.has_summary()) summary = event.summary();
  };
  Report report = Compute(*link_, &Stub::Solve, request, encoder, call, collect, x);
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
  const auto collect = [&](const auto& event) {
    if (event.has_mean()) mean.Add(event.mean());
    if (event.has_drift()) drift.Add(event.drift());
    if (event.has_variance()) variance.Add(event.variance());
    if (event.has_summary()) summary = event.summary();
  };
  Report report =
      Compute(*link_, &Stub::Invert, request, encoder, call, collect, mean, drift, variance);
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
  const auto collect = [&](const auto& event) {
    if (event.has_variance()) variance.Add(event.variance());
  };
  Report report =
      Compute(*link_, &Stub::PosteriorVariance, request, encoder, call, collect, variance);
  return {variance.Take(), std::move(report)};
}

std::vector<CacheEntry> Client::ListEntries() const {
  return List(*link_, &Stub::ListEntries, v1::ListEntriesRequest(),
              [](const v1::ListEntriesResponse& item) { return DecodeEntry(item.entry()); });
}

EntryDetails Client::DescribeEntry(const std::string& id) const {
  return DecodeDetails(
      Ask(*link_, &Stub::DescribeEntry, NamingEntry<v1::DescribeEntryRequest>(id)));
}

void Client::PinEntry(const std::string& id) const {
  Ask(*link_, &Stub::PinEntry, NamingEntry<v1::PinEntryRequest>(id));
}

void Client::UnpinEntry(const std::string& id) const {
  auto request = NamingEntry<v1::PinEntryRequest>(id);
  request.set_unpin(true);
  Ask(*link_, &Stub::PinEntry, request);
}

void Client::EvictEntry(const std::string& id) const {
  Ask(*link_, &Stub::EvictEntry, NamingEntry<v1::EvictEntryRequest>(id), Repeat::kUnsafe);
}

PublishedModel Client::PublishModel(const std::string& name, const Model& model,
                                    const CallOptions& call) const {
  Encoder encoder;
  auto request = NamingModel<v1::PublishModelRequest>(name);
  encoder.Encode(model, *request.mutable_model());
  v1::PublishModelResponse response;
  RunWithUploads(*link_, encoder, call, [&](Stub& stub, const Call& running) {
    return stub.PublishModel(Rpc(running).context(), request, &response);
  });
  return DecodeModel(response.model());
}

std::vector<PublishedModel> Client::ListModels() const { return ModelsNamed(*link_, ""); }

PublishedModel Client::FindModel(const std::string& name) const {
  for (PublishedModel& model : ModelsNamed(*link_, name)) {
    if (model.name == name) return std::move(model);
  }
  throw Error(ErrorCode::kNotFound, "name: '" + name + "'; no published model has it");
}

void Client::DeleteModel(const std::string& name) const {
  Ask(*link_, &Stub::DeleteModel, NamingModel<v1::DeleteModelRequest>(name), Repeat::kUnsafe);
}

}  // namespace hcov::client
