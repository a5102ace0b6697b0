#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/operator.pb.h"
#include "hcov/v1/solve.pb.h"

namespace hcov::client {
namespace {

Report PrepareFor(Link& link, const Model& model, const Survey* survey, const CallOptions& call) {
  Encoder encoder;
  v1::PrepareRequest request;
  encoder.Encode(model, *request.mutable_model());
  if (survey != nullptr) encoder.Encode(*survey, *request.mutable_survey());
  return Compute<v1::PrepareResponse>(link, {"Prepare", request, encoder, call},
                                      [](const auto& /*event*/) {});
}

}  // namespace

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
  Report report =
      Compute<v1::MatvecResponse>(*link_, {"Matvec", request, encoder, call}, collect, y);
  return {y.Take(), std::move(report)};
}

ProjectResult Client::Project(const Model& model, const SparseArray& left, const SparseArray& right,
                              const CallOptions& call) const {
  Encoder encoder;
  v1::ProjectRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(left, *request.mutable_left());
  if (right) encoder.Encode(right, *request.mutable_right());
  Assembler<Matrix> product;
  const auto collect = [&](const auto& event) {
    if (event.has_product()) product.Add(event.product());
  };
  Report report =
      Compute<v1::ProjectResponse>(*link_, {"Project", request, encoder, call}, collect, product);
  return {product.Take(), std::move(report)};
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
  Report report = Compute<v1::SolveResponse>(*link_, {"Solve", request, encoder, call}, collect, x);
  DecodeSummary(summary, report);
  return {rhs.cols() > 0 ? x.Take() : Matrix(rhs), std::move(report)};
}

}  // namespace hcov::client
