#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/eigenmodes.pb.h"

namespace hcov::client {
namespace {

void EncodeOptions(const EigenmodeOptions& options, Encoder& encoder,
                   v1::EigenmodesRequest& request) {
  if (options.count != 0 && options.energy != 0) {
    throw Error(ErrorCode::kInvalidArgument, "count and energy: both are set; give only one");
  }
  if (options.count != 0) request.set_count(options.count);
  if (options.energy != 0) request.set_energy(options.energy);

  if (std::visit([](const auto& mass) { return static_cast<bool>(mass); }, options.mass)) {
    encoder.Encode(options.mass, *request.mutable_mass());
  }
  if (!options.weights) return;
  if (request.has_mass()) {
    throw Error(ErrorCode::kInvalidArgument, "weights and mass: both are set; give only one");
  }
  encoder.Encode(options.weights, *request.mutable_weights());
}

}  // namespace

EigenmodeResult Client::Eigenmodes(const Model& model, const EigenmodeOptions& options,
                                   const CallOptions& call) const {
  Encoder encoder;
  v1::EigenmodesRequest request;
  encoder.Encode(model, *request.mutable_model());
  EncodeOptions(options, encoder, request);

  Assembler<Vector> eigenvalues;
  Assembler<Matrix> modes;
  Assembler<Vector> residuals;
  v1::EigenmodesSummary summary;
  const auto collect = [&](const auto& event) {
    if (event.has_eigenvalues()) eigenvalues.Add(event.eigenvalues());
    if (event.has_modes()) modes.Add(event.modes());
    if (event.has_residuals()) residuals.Add(event.residuals());
    if (event.has_summary()) summary = event.summary();
  };
  Report report = Compute<v1::EigenmodesResponse>(*link_, {"Eigenmodes", request, encoder, call},
                                                  collect, eigenvalues, modes, residuals);
  return {.eigenvalues = eigenvalues.Take(),
          .modes = modes.Take(),
          .residuals = residuals.Take(),
          .captured = summary.captured(),
          .total_variance = summary.total_variance(),
          .report = std::move(report)};
}

}  // namespace hcov::client
