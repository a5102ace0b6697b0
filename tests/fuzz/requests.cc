#include "tests/fuzz/requests.h"

#include <google/protobuf/text_format.h>
#include <grpcpp/support/status_code_enum.h>

#include <cmath>
#include <deque>
#include <stdexcept>

#include "hcov/v1/service.pb.h"
#include "server/rpc/guard.h"
#include "server/rpc/published.h"
#include "server/rpc/serve.h"
#include "server/rpc/state.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

namespace pb = google::protobuf;
using server::Call;
using server::Reply;

// A client's model, whose H has a 1 wherever row and column differ by a multiple of 3.
class Respondent {
 public:
  explicit Respondent(Index observations) : observations_(observations) {}

  void Hear(const v1::InvertNonlinearResponse& event) {
    if (event.has_operand()) {
      rows_ = event.operand().shape(0);
      bytes_ += event.operand().data();
    }
    if (event.has_iterate()) bytes_.clear();
    if (!event.has_question() || rows_ == 0) return;
    Matrix operand(rows_, std::ssize(bytes_) / 8 / rows_);
    std::exchange(bytes_, "").copy(reinterpret_cast<char*>(operand.data()), BytesOf(operand));
    const bool is_transposed = event.question() == v1::QUESTION_TRANSPOSED_PRODUCT;
    if (!is_transposed) unknowns_ = rows_;
    Matrix answer = Matrix::NullaryExpr(
        observations_, unknowns_, [](Index i, Index j) { return (i - j) % 3 == 0 ? 1.0 : 0.0; });
    if (is_transposed) answer.transposeInPlace();
    if (event.question() != v1::QUESTION_JACOBIAN && answer.cols() == rows_) answer *= operand;
    v1::ModelReply& reply = *answers_.emplace_back().mutable_reply();
    reply.set_rows(answer.rows());
    reply.set_columns(answer.cols());
    answers_.emplace_back().set_data(answer.data(), BytesOf(answer));
  }

  bool Read(v1::InvertNonlinearRequest& next) {
    if (answers_.empty()) return false;
    next = answers_.front();
    answers_.pop_front();
    return true;
  }

 private:
  const Index observations_;
  Index unknowns_ = 12;
  Index rows_ = 0;
  std::string bytes_;
  std::deque<v1::InvertNonlinearRequest> answers_;
};

template <typename Request, typename Response>
bool ServeAs(Call& call, const pb::Message& message) {
  const auto* request = dynamic_cast<const Request*>(&message);
  if (request != nullptr) Serve(call, *request, Reply<Response>(call));
  return request != nullptr;
}

// gRPC's code.
int Send(server::State& state, const Request& request, std::chrono::steady_clock::time_point end) {
  const auto* nonlinear = dynamic_cast<const v1::InvertNonlinearRequest*>(request.message.get());
  Respondent respondent(
      nonlinear != nullptr ? nonlinear->problem().inversion().observations().values_size() : 0);
  server::Origin origin = {request.rpc};
  origin.listener.is_gone = [&] { return std::chrono::steady_clock::now() > end; };
  origin.listener.write = [&](const pb::Message& reply) {
    const auto* event = dynamic_cast<const v1::InvertNonlinearResponse*>(&reply);
    if (event != nullptr && !event->has_progress()) respondent.Hear(*event);
    return true;
  };
  const auto serve = [&](Call& call) {
    const pb::Message& message = *request.message;
    if (nonlinear != nullptr) {
      Converse(call, nonlinear->problem(), std::bind_front(&Respondent::Read, &respondent),
               Reply<v1::InvertNonlinearResponse>(call));
    } else if (const auto* published = dynamic_cast<const v1::PublishModelRequest*>(&message)) {
      v1::PublishedModel listing;
      PublishModel(call, *published, listing);
    } else if (!ServeAs<v1::CreateFilterRequest, v1::CreateFilterResponse>(call, message) &&
               !ServeAs<v1::StepFilterRequest, v1::StepFilterResponse>(call, message) &&
               !ServeAs<v1::ReadFilterRequest, v1::ReadFilterResponse>(call, message)) {
      ServeJob(call, message);
    }
  };
  const server::Failure outcome = Guard(state, origin, serve).outcome;
  if (outcome.code() == grpc::INTERNAL || outcome.code() == grpc::DATA_LOSS)
    throw std::logic_error(outcome.what());
  return outcome.code();
}

}  // namespace

Request ParseRequest(std::string_view input) {
  const std::size_t line_end = std::min(input.find('\n'), input.size());
  Request request = {std::string(input.substr(0, line_end))};
  const pb::Descriptor* type =
      v1::MatvecRequest::descriptor()->file()->pool()->FindMessageTypeByName(
          "hcov.v1." + request.rpc + "Request");
  if (type == nullptr) return request;
  request.message.reset(pb::MessageFactory::generated_factory()->GetPrototype(type)->New());
  const pb::LogSilencer silence;
  if (!pb::TextFormat::ParseFromString(std::string(input.substr(line_end)), request.message.get()))
    request.message.reset();
  return request;
}

bool ServesRequest(std::string_view input, double seconds) {
  const Request request = ParseRequest(input);
  if (!request.message) return false;
  server::State state({.memory = 256 << 20});
  const auto end =
      std::chrono::steady_clock::now() + std::chrono::milliseconds(std::lround(1000 * seconds));
  // Names in the request stand for a seed's filter and published model, by the seed's number.
  static const std::vector<std::string> seeds = RequestSeeds();
  for (std::size_t at = input.find("\"seed"); at != input.npos; at = input.find("\"seed", at + 1)) {
    const std::string name(input.substr(at + 1, input.find('"', at + 1) - at - 1));
    for (const std::string& seed : seeds) {
      const bool makes = seed.starts_with(
          input.starts_with("Step") || input.starts_with("Read") ? "CreateFilter" : "PublishModel");
      if (makes && seed.find('"' + name + '"') != seed.npos) Send(state, ParseRequest(seed), end);
    }
  }
  return Send(state, request, end) == grpc::OK;
}

}  // namespace hcov::fuzz
