#include "core/fit/variogram.h"

#include "hcov/v1/variogram.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/serve.h"

namespace hcov::server {

void Serve(Call& call, const v1::VariogramRequest& request,
           const Reply<v1::VariogramResponse>& reply) {
  using Response = v1::VariogramResponse;
  Variogram variogram;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    VariogramOptions options = {
        request.bins(), request.max_lag(),
        arrays.DenseIf(request.has_directions(), "directions", request.directions()),
        request.angle_tolerance(), DecodeDrift(arrays, request.drift())};
    if (request.has_model_noise()) options.model_noise = request.model_noise();
    variogram = EstimateVariogram(job, inputs.Model(),
                                  arrays.Dense("observations", request.observations()), options);
  });
  const auto send = [&](v1::ArrayChunk* (Response::*event)(), const Matrix& table) {
    if (table.size() > 0) reply.SendArray(event, table, /*as_vector=*/false);
  };
  send(&Response::mutable_pairs, variogram.pairs);
  send(&Response::mutable_lags, variogram.lags);
  send(&Response::mutable_semivariances, variogram.semivariances);
  send(&Response::mutable_model, variogram.model);
  send(&Response::mutable_curves, variogram.curves);
  reply.SendReport(report);
}

}  // namespace hcov::server
