#include "server/rpc/products.h"

#include "hcov/v1/operator.pb.h"
#include "hcov/v1/solve.pb.h"
#include "server/layers/dense_fallback.h"
#include "server/layers/general_product.h"
#include "server/layers/inversion.h"
#include "server/layers/product.h"
#include "server/layers/solution.h"
#include "server/rpc/decode.h"

namespace hcov::server {

void ServePrepare(Call& call, const v1::PrepareRequest& request,
                  const Reply<v1::PrepareResponse>& reply) {
  reply.SendReport(Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    if (request.has_survey()) {
      const ModelInput model = inputs.Model(kInferenceTolerance);
      PrepareInversion(job, model, DecodeSurvey(inputs.arrays(), request.survey(), model));
    } else {
      PrepareProduct(job, inputs.Model(kAlgebraTolerance));
    }
  }));
}

void ServeMatvec(Call& call, const v1::MatvecRequest& request,
                 const Reply<v1::MatvecResponse>& reply) {
  Matrix y;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kAlgebraTolerance);
    const DenseInput x = DecodeVectors(inputs.arrays(), "x", request.x(), model);
    WithDenseFallback(job, model, model.size(),
                      [&](const ModelInput& tried) { y = ComputeProduct(job, tried, x); });
  });
  reply.SendArray(&v1::MatvecResponse::mutable_y, y, request.x().shape_size() < 2);
  reply.SendReport(report);
}

void ServeProject(Call& call, const v1::ProjectRequest& request,
                  const Reply<v1::ProjectResponse>& reply) {
  Matrix product;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kAlgebraTolerance);
    const MatrixInput left = DecodeMatrix(inputs.arrays(), "left", request.left(), model);
    std::optional<MatrixInput> right;
    if (request.has_right()) right = DecodeMatrix(inputs.arrays(), "right", request.right(), model);
    WithDenseFallback(job, model, model.size(), [&](const ModelInput& tried) {
      product = ComputeGeneralProduct(job, tried, left, right);
    });
  });
  reply.SendArray(&v1::ProjectResponse::mutable_product, product, /*as_vector=*/false);
  reply.SendReport(report);
}

void ServeSolve(Call& call, const v1::SolveRequest& request,
                const Reply<v1::SolveResponse>& reply) {
  Solution solution;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kAlgebraTolerance);
    const SolveInput input = DecodeSolve(inputs.arrays(), request, model);
    WithDenseFallback(job, model, model.size(), [&](const ModelInput& tried) {
      solution = ComputeSolution(job, tried, input);
    });
  });
  if (request.has_rhs()) {
    reply.SendArray(&v1::SolveResponse::mutable_x, solution.result.x,
                    request.rhs().shape_size() < 2);
  }
  v1::SolveResponse response;
  EncodeSummary(solution, *response.mutable_summary());
  reply.Send(response);
  reply.SendReport(report);
}

}  // namespace hcov::server
