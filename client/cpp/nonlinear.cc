#include "hcov/detail/client/nonlinear.h"

#include <limits>
#include <utility>

#include "client/cpp/internal/estimate.h"
#include "core/digest/sha256.h"
#include "hcov/v1/nonlinear.pb.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

using Response = v1::InvertNonlinearResponse;

// Answers the server's questions with the user's model.
class Respondent {
 public:
  Respondent(const ForwardModel& model, const Outbox& outbox, Index rows)
      : model_(model), outbox_(outbox), rows_(rows), products_(model.linear.value_or(Products())) {}

  void Answer(v1::Question question, const Matrix& operand) {
    if (question == v1::QUESTION_RUN) return Send(Run(operand));
    if (question == v1::QUESTION_PRODUCT) return Send(products_.apply(operand));
    if (question == v1::QUESTION_TRANSPOSED_PRODUCT)
      return Send(products_.apply_transposed(operand));
    if (question != v1::QUESTION_JACOBIAN) {
      throw Error(ErrorCode::kInternal,
                  "the server asked a question that this client does not know");
    }
    Jacobian jacobian = model_.jacobian(operand);
    std::visit([&](auto& given) { Send(given); }, jacobian);
  }

 private:
  Matrix Run(const Matrix& fields) {
    const bool is_start = !std::exchange(has_run_, true);
    try {
      return model_.run(fields);
    } catch (const std::exception&) {
      if (is_start) throw;
      return Matrix::Constant(rows_, fields.cols(), std::numeric_limits<double>::quiet_NaN());
    }
  }

  void Begin(v1::ReplyForm form, Index rows = 0, Index columns = 0, Index entries = 0) const {
    v1::InvertNonlinearRequest message;
    v1::ModelReply& reply = *message.mutable_reply();
    reply.set_form(form);
    reply.set_rows(rows);
    reply.set_columns(columns);
    reply.set_entries(entries);
    outbox_.send(message);
  }

  void SendBytes(std::string_view bytes) const {
    v1::InvertNonlinearRequest message;
    for (std::size_t sent = 0; sent < bytes.size(); sent += wire::kChunkBytes) {
      message.mutable_data()->assign(bytes.substr(sent, wire::kChunkBytes));
      outbox_.send(message);
    }
  }

  void Send(const Matrix& dense) const {
    Begin(v1::REPLY_FORM_UNSPECIFIED, dense.rows(), dense.cols());
    SendBytes(AsBytes(dense.data(), dense.size()));
  }

  void Send(SparseMatrix& sparse) const {
    sparse.makeCompressed();
    Begin(v1::REPLY_FORM_SPARSE, sparse.rows(), sparse.cols(), sparse.nonZeros());
    SendBytes(AsBytes(sparse.outerIndexPtr(), sparse.rows() + 1));
    SendBytes(AsBytes(sparse.innerIndexPtr(), sparse.nonZeros()));
    SendBytes(AsBytes(sparse.valuePtr(), sparse.nonZeros()));
  }

  void Send(const Products& products) {
    products_ = products;
    Begin(v1::REPLY_FORM_PRODUCTS);
  }

  const ForwardModel& model_;
  const Outbox& outbox_;
  const Index rows_;
  Products products_;
  bool has_run_ = false;
};

v1::ClientModel KindOf(const ForwardModel& forward) {
  if (forward.linear ? forward.run || forward.jacobian : forward.jacobian && !forward.run) {
    throw Error(ErrorCode::kInvalidArgument,
                "forward: give run, with or without jacobian, or else linear alone");
  }
  if (forward.linear) return v1::CLIENT_MODEL_LINEAR;
  if (forward.jacobian) return v1::CLIENT_MODEL_JACOBIAN;
  return forward.run ? v1::CLIENT_MODEL_SIMULATOR : v1::CLIENT_MODEL_UNSPECIFIED;
}

void EncodeOptions(const NonlinearOptions& options, v1::NonlinearProblem& problem) {
  for (const Transform& g : options.transforms) {
    v1::Transform& encoded = *problem.add_transforms();
    encoded.set_kind(static_cast<v1::TransformKind>(g.kind));
    encoded.set_lower(g.lower);
    encoded.set_upper(g.upper);
    encoded.set_part(CheckedText("part", g.part));
  }
  problem.set_components(options.components);
  problem.set_max_steps(options.max_steps);
  if (options.optimize_draws) problem.set_optimize_draws(*options.optimize_draws);
}

struct Results {
  Assembler<Matrix> operand;
  EstimateAssembler latent;
  Assembler<Vector> median;
  Assembler<Matrix> samples;
  Assembler<Matrix> aggregate_samples;
  v1::NonlinearSummary outcome;
};

}  // namespace

NonlinearResult Client::InvertNonlinear(const Model& model, const ForwardModel& forward,
                                        const Survey& survey,
                                        const Eigen::Ref<const Vector>& observations,
                                        const NonlinearOptions& options,
                                        const CallOptions& call) const {
  Encoder encoder;
  v1::InvertNonlinearRequest first;
  v1::NonlinearProblem& problem = *first.mutable_problem();
  v1::InvertRequest& request = *problem.mutable_inversion();
  problem.set_client_model(KindOf(forward));
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(survey, *request.mutable_survey());
  const auto* matrix = std::get_if<Array>(&survey.measurement);
  if (matrix != nullptr && !*matrix) request.mutable_survey()->clear_matrix();
  request.set_sampling_error(options.inversion.sampling_error);
  EncodeEstimate(observations, options.inversion, encoder, request);
  EncodeOptions(options, problem);
  if (options.start.size() > 0) encoder.EncodeOperand(options.start, *problem.mutable_start());

  Outbox outbox;
  Respondent respondent(forward, outbox, observations.size());
  Results results;
  const auto on_event = [&](const Response& event) {
    results.latent.Add(event);
    if (event.has_median()) results.median.Add(event.median());
    if (event.has_field_samples()) results.samples.Add(event.field_samples());
    if (event.has_aggregate_samples()) results.aggregate_samples.Add(event.aggregate_samples());
    if (event.has_outcome()) results.outcome = event.outcome();
    if (event.has_operand()) results.operand.Add(event.operand());
    if (event.question() == v1::QUESTION_NO_MORE) return outbox.close();
    if (!event.has_question() && !event.has_iterate()) return;
    const Matrix operand = std::exchange(results.operand, {}).Take();
    if (event.has_question()) return respondent.Answer(event.question(), operand);
    if (options.on_step)
      options.on_step(event.iterate().step(), operand, event.iterate().objective());
  };
  Report report = Compute<Response>(*link_,
                                    {.rpc = "InvertNonlinear",
                                     .message = first,
                                     .encoder = encoder,
                                     .options = call,
                                     .outbox = &outbox},
                                    on_event, results);

  const v1::NonlinearSummary& outcome = results.outcome;
  return {results.latent.Take(options.inversion, std::move(report)),
          results.median.TakeIfSent(),
          results.samples.TakeIfSent(),
          results.aggregate_samples.TakeIfSent(),
          {outcome.history().begin(), outcome.history().end()},
          outcome.forward_runs(),
          outcome.jacobians(),
          outcome.components(),
          outcome.converged()};
}

}  // namespace hcov::client
