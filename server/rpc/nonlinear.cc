#include <cstring>

#include "core/nonlinear/invert.h"
#include "core/nonlinear/scratch.h"
#include "hcov/v1/nonlinear.pb.h"
#include "server/rpc/estimate.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

using Request = v1::InvertNonlinearRequest;
using Response = v1::InvertNonlinearResponse;

// Products of two such sizes cannot overflow.
constexpr Index kLargestSize = (Index{1} << 30) - 1;

// Puts values that come a column at a time, from number `first` on, into their rows.
void Transpose(std::string_view data, Index first, Index rows, Index columns, double* to) {
  const Index end = first + std::ssize(data) / 8;
  for (Index begin = first; begin < std::min(first + rows, end); ++begin) {
    double* next = to + begin % rows * columns + begin / rows;
    for (Index k = begin; k < end; k += rows) std::memcpy(next++, &data[8 * (k - first)], 8);
  }
}

// The model that the client runs.
class RemoteModel {
 public:
  RemoteModel(const Resources& resources, const std::function<bool(Request&)>& read,
              const Reply<Response>& reply)
      : resources_(resources), read_(read), reply_(reply) {}

  ForwardModel Of(v1::ClientModel kind) const {
    RequireIn("client_model", v1::ClientModel_IsValid(kind), "{}; this server does not know it",
              static_cast<int>(kind));
    ForwardModel model;
    if (kind == v1::CLIENT_MODEL_UNSPECIFIED) return model;
    if (kind == v1::CLIENT_MODEL_LINEAR) return {.linear = products()};
    model.run = [this](ConstMatrixRef fields) {
      return AskDense("forward", v1::QUESTION_RUN, fields);
    };
    if (kind == v1::CLIENT_MODEL_JACOBIAN) {
      model.jacobian = [this](ConstVectorRef s) {
        return Ask("jacobian", v1::QUESTION_JACOBIAN, s);
      };
    }
    return model;
  }

  void TellOfStep(int step, ConstVectorRef field, double objective) const {
    reply_.SendArray(&Response::mutable_operand, field);
    Response response;
    response.mutable_iterate()->set_step(step);
    response.mutable_iterate()->set_objective(objective);
    reply_.Send(response);
  }

 private:
  Products products() const {
    return {[this](ConstMatrixRef x) { return AskDense("product", v1::QUESTION_PRODUCT, x); },
            [this](ConstMatrixRef y) {
              return AskDense("product", v1::QUESTION_TRANSPOSED_PRODUCT, y);
            }};
  }

  Matrix AskDense(const char* field, v1::Question question, ConstMatrixRef operand) const {
    const Jacobian answer = Ask(field, question, operand);
    RequireIn(field, std::holds_alternative<Array>(answer), "its reply must be a dense matrix");
    return std::get<Array>(answer).ToMatrix();
  }

  void Read(Request& message) const {
    if (read_(message)) return;
    Fail(ErrorCode::kCancelled, "the client closed its side before it had replied");
  }

  Jacobian Ask(const char* field, v1::Question question, ConstMatrixRef operand) const {
    reply_.SendArray(&Response::mutable_operand, operand, /*as_vector=*/false);
    Response response;
    response.set_question(question);
    reply_.Send(response);

    Request message;
    Read(message);
    RequireIn(field, message.has_reply() && v1::ReplyForm_IsValid(message.reply().form()),
              "its reply must begin with a ModelReply of a known form");
    const v1::ReplyForm form = message.reply().form();
    if (form == v1::REPLY_FORM_PRODUCTS) return products();
    const Index rows = message.reply().rows();
    const Index columns = message.reply().columns();
    const Index entries = message.reply().entries();
    RequireIn(field,
              std::min({rows, columns, entries}) >= 0 && std::max(rows, columns) <= kLargestSize &&
                  entries <= kLargestSize * kLargestSize,
              "a reply of {} by {} with {} entries; sizes must be from 0 to {}", rows, columns,
              entries, kLargestSize);

    const Index count = form == v1::REPLY_FORM_SPARSE ? rows + 1 + 2 * entries : rows * columns;
    const Scratch values(resources_, fmt::format("{}: {} by {} values", field, rows, columns),
                         count);
    for (Index filled = 0; filled < count;) {
      Read(message);
      const std::string& data = message.data();
      const Index size = std::ssize(data) / 8;
      RequireIn(field, message.has_data() && data.size() % 8 == 0 && size <= count - filled,
                "its reply must go on with {} more bytes of data, in multiples of 8",
                8 * (count - filled));
      if (form == v1::REPLY_FORM_UNSPECIFIED) {
        Transpose(data, filled, rows, columns, values.data);
      } else {
        std::memcpy(values.data + filled, data.data(), data.size());
      }
      filled += size;
    }
    if (form == v1::REPLY_FORM_SPARSE) return values.AsSparse(rows, columns);
    return values.AsRows(rows, columns);
  }

  const Resources& resources_;
  const std::function<bool(Request&)>& read_;
  const Reply<Response>& reply_;
};

NonlinearOptions DecodeOptions(const ArrayDecoder& arrays, const v1::NonlinearProblem& problem) {
  NonlinearOptions options = {
      .start = arrays.DenseIf(problem.has_start(), "start", problem.start()),
      .components = problem.components(),
      .max_steps = problem.max_steps()};
  for (const v1::Transform& g : problem.transforms()) {
    RequireIn("transform", v1::TransformKind_IsValid(g.kind()),
              "kind {}; this server does not know it", static_cast<int>(g.kind()));
    options.transforms.push_back(
        {static_cast<Transform::Kind>(g.kind()), g.lower(), g.upper(), g.part()});
  }
  if (problem.has_optimize_draws()) options.optimize_draws = problem.optimize_draws();
  return options;
}

void SendOutcome(const NonlinearAnswer& answer, const Reply<Response>& reply) {
  if (answer.median.size() > 0) reply.SendArray(&Response::mutable_median, answer.median);
  if (answer.draws.size() > 0) {
    reply.SendArray(&Response::mutable_field_samples, answer.draws, /*as_vector=*/false);
  }
  if (answer.aggregate_draws.size() > 0) {
    reply.SendArray(&Response::mutable_aggregate_samples, answer.aggregate_draws,
                    /*as_vector=*/false);
  }
  Response response;
  v1::NonlinearSummary& outcome = *response.mutable_outcome();
  outcome.mutable_history()->Add(answer.history.begin(), answer.history.end());
  outcome.set_forward_runs(answer.forward_runs);
  outcome.set_jacobians(answer.jacobians);
  outcome.set_converged(answer.converged);
  outcome.set_components(answer.components);
  reply.Send(response);
}

}  // namespace

void Converse(Call& call, const v1::NonlinearProblem& problem,
              const std::function<bool(Request&)>& read, const Reply<Response>& reply) {
  const v1::InvertRequest& request = problem.inversion();
  RequireIn("shared", !request.has_shared(), "given; only a linear inversion takes it");
  NonlinearAnswer answer;
  const auto work = [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const RemoteModel remote(job, read, reply);
    const Prior prior = inputs.Model();
    Wanted wanted = DecodeWanted(arrays, request);
    wanted.sampling_error = request.sampling_error();
    NonlinearOptions options = DecodeOptions(arrays, problem);
    if (!call.keep) options.on_step = std::bind_front(&RemoteModel::TellOfStep, &remote);
    answer = InvertNonlinear(job, prior, remote.Of(problem.client_model()),
                             DecodeSurvey(arrays, request.survey()), DecodeData(arrays, request),
                             wanted, options);
  };
  const Report report = Compute(call, problem, request.model(), work,
                                std::bind_front(&Reply<Response>::SendProgress, &reply));
  SendOutcome(answer, reply);
  SendAnswer(answer.latent, report, reply, answer.sampling_error);
}

}  // namespace hcov::server
