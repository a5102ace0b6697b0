#include "server/rpc/eigenmodes.h"

#include <algorithm>

#include "hcov/v1/eigenmodes.pb.h"
#include "server/layers/eigenmodes.h"

namespace hcov::server {
namespace {

constexpr double kEigenvalueTolerance = 1e-6;

EigenmodeOptions DecodeOptions(const v1::EigenmodesRequest& request, const ModelInput& model) {
  Require(request.has_count() || request.has_energy(), "extent: not set; give count or energy");
  Require(!request.has_energy() || request.energy() != 0,
          "energy: 0; it must be above 0 and at most 1");
  return {.count = request.count(), .energy = request.energy(), .tolerance = model.tolerance};
}

MassInput DecodeMass(const ArrayDecoder& arrays, const v1::EigenmodesRequest& request, Index size) {
  if (request.has_weights()) {
    return {.array = arrays.Column("weights", request.weights(), size, "unknown"),
            .is_weights = true};
  }
  if (!request.has_mass()) return {};
  const auto square = [&](const auto& input) {
    Require(input.rows == size && input.columns == size,
            "mass: {} by {}; it must have a row and a column per unknown, {}", input.rows,
            input.columns, size);
    return MassInput{.array = input};
  };
  return std::visit(square, arrays.AnyMatrix("mass", request.mass()).storage);
}

}  // namespace

void ServeEigenmodes(Call& call, const v1::EigenmodesRequest& request,
                     const Reply<v1::EigenmodesResponse>& reply) {
  using Response = v1::EigenmodesResponse;
  Cached<Eigenmodes> found;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kEigenvalueTolerance);
    const EigenmodeOptions options = DecodeOptions(request, model);
    found =
        ComputeEigenmodes(job, model, DecodeMass(inputs.arrays(), request, model.size()), options);
  });
  const Index count = request.has_count() ? request.count() : found->values.size();
  reply.SendArray(&Response::mutable_eigenvalues, found->values.head(count));
  reply.SendArray(&Response::mutable_modes, found->modes.leftCols(count), /*as_vector=*/false);
  reply.SendArray(&Response::mutable_residuals, found->residuals.head(count));
  Response response;
  const double total = found->total_variance;
  response.mutable_summary()->set_total_variance(total);
  response.mutable_summary()->set_captured(
      total > 0 ? std::min(1.0, found->values.head(count).sum() / total) : 1);
  reply.Send(response);
  reply.SendReport(report);
}

}  // namespace hcov::server
