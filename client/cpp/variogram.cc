#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/variogram.pb.h"

namespace hcov::client {

VariogramResult Client::Variogram(const Model& model, const Eigen::Ref<const Vector>& observations,
                                  const VariogramOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::VariogramRequest request;
  encoder.Encode(model, *request.mutable_model());
  const Eigen::Ref<const Matrix> column = observations;
  encoder.EncodeOperand(column, *request.mutable_observations());
  encoder.Encode(options.drift, *request.mutable_drift());
  request.set_bins(options.bins);
  request.set_max_lag(options.max_lag);
  if (options.directions) encoder.Encode(options.directions, *request.mutable_directions());
  request.set_angle_tolerance(options.angle_tolerance);
  if (options.model_noise) request.set_model_noise(*options.model_noise);

  Assembler<Matrix> pairs;
  Assembler<Matrix> lags;
  Assembler<Matrix> semivariances;
  Assembler<Matrix> expected;
  Assembler<Matrix> curves;
  const auto collect = [&](const v1::VariogramResponse& event) {
    if (event.has_pairs()) pairs.Add(event.pairs());
    if (event.has_lags()) lags.Add(event.lags());
    if (event.has_semivariances()) semivariances.Add(event.semivariances());
    if (event.has_model()) expected.Add(event.model());
    if (event.has_curves()) curves.Add(event.curves());
  };
  Report report =
      Compute<v1::VariogramResponse>(*link_, {"Variogram", request, encoder, call}, collect, pairs,
                                     lags, semivariances, expected, curves);
  return {pairs.Take(),          lags.Take(),         semivariances.Take(),
          expected.TakeIfSent(), curves.TakeIfSent(), std::move(report)};
}

}  // namespace hcov::client
