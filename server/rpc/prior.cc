#include "core/algebra/algebra.h"
#include "core/eigenmodes/eigenmodes.h"
#include "core/posterior/condition.h"
#include "hcov/v1/eigenmodes.pb.h"
#include "hcov/v1/operator.pb.h"
#include "hcov/v1/sampling.pb.h"
#include "hcov/v1/solve.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/serve.h"

namespace hcov::server {

void Serve(Call& call, const v1::PrepareRequest& request, const Reply<v1::PrepareResponse>& reply) {
  reply.SendReport(Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    if (request.has_survey()) {
      Condition(job, inputs.Model(), DecodeSurvey(inputs.arrays(), request.survey()), {}, {});
    } else {
      Prepare(job, inputs.Model());
    }
  }));
}

void Serve(Call& call, const v1::MatvecRequest& request, const Reply<v1::MatvecResponse>& reply) {
  using Response = v1::MatvecResponse;
  Matrix y;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    y = Multiply(job, inputs.Model(), inputs.arrays().Dense("x", request.x()));
  });
  reply.SendArray(&Response::mutable_y, y, request.x().shape_size() < 2);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::ProjectRequest& request, const Reply<v1::ProjectResponse>& reply) {
  using Response = v1::ProjectResponse;
  Matrix product;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    std::optional<AnyMatrix> right;
    if (request.has_right()) right = inputs.arrays().DenseOrSparse("right", request.right());
    product =
        Project(job, inputs.Model(), inputs.arrays().DenseOrSparse("left", request.left()), right);
  });
  reply.SendArray(&Response::mutable_product, product, /*as_vector=*/false);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::SolveRequest& request, const Reply<v1::SolveResponse>& reply) {
  using Response = v1::SolveResponse;
  Solution solution;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    solution = Solve(job, inputs.Model(),
                     {DecodeNoise(inputs.arrays(), request.noise()),
                      inputs.arrays().DenseIf(request.has_rhs(), "rhs", request.rhs()),
                      request.log_determinant(), DecodeSolver(request.solver())});
  });
  Response response;
  v1::SolveSummary& summary = *response.mutable_summary();
  if (request.has_rhs()) {
    reply.SendArray(&Response::mutable_x, solution.x, request.rhs().shape_size() < 2);
    summary.set_residual(solution.residual);
  }
  if (solution.log_determinant) summary.set_log_determinant(*solution.log_determinant);
  summary.set_solver(solution.direct ? v1::SOLVER_DIRECT : v1::SOLVER_ITERATIVE);
  summary.set_preconditioner(std::string(solution.preconditioner));
  summary.set_iterations(solution.iterations);
  reply.Send(response);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::SampleRequest& request, const Reply<v1::SampleResponse>& reply) {
  using Response = v1::SampleResponse;
  Matrix samples;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    samples = DrawPrior(job, inputs.Model(), {request.draws().count(), request.draws().seed()},
                        DecodePriorMean(inputs.arrays(), request.prior_mean()));
  });
  reply.SendArray(&Response::mutable_samples, samples, /*as_vector=*/false);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::EigenmodesRequest& request,
           const Reply<v1::EigenmodesResponse>& reply) {
  using Response = v1::EigenmodesResponse;
  Cached<Eigenmodes> found;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    RequireIn("extent", request.has_count() || request.has_energy(),
              "not set; give count or energy");
    RequireIn("energy", !request.has_energy() || request.energy() != 0,
              "0; it must be above 0 and at most 1");
    MassInput mass = {inputs.arrays().DenseIf(request.has_weights(), "weights", request.weights())};
    if (request.has_mass()) mass.matrix = inputs.arrays().DenseOrSparse("mass", request.mass());
    found = ComputeEigenmodes(job, inputs.Model(), mass, request.count(), request.energy());
  });
  const Index count = request.has_count() ? request.count() : found->values.size();
  reply.SendArray(&Response::mutable_eigenvalues, found->values.head(count));
  reply.SendArray(&Response::mutable_modes, found->modes.leftCols(count), /*as_vector=*/false);
  reply.SendArray(&Response::mutable_residuals, found->residuals.head(count));
  Response response;
  response.mutable_summary()->set_total_variance(found->total_variance);
  response.mutable_summary()->set_captured(found->Captured(count));
  reply.Send(response);
  reply.SendReport(report);
}

}  // namespace hcov::server
