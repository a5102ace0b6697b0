#include "server/rpc/sampling.h"

#include "hcov/v1/sampling.pb.h"
#include "server/rpc/decode.h"

namespace hcov::server {

DrawsInput DecodeDraws(const v1::Draws& draws) {
  Require(draws.count() >= 0, "draws: a count of {}; it must not be negative", draws.count());
  return {draws.count(), draws.seed()};
}

void ServeSample(Call& call, const v1::SampleRequest& request,
                 const Reply<v1::SampleResponse>& reply) {
  Matrix samples;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    samples = ComputeSamples(job, model, DecodeDraws(request.draws()),
                             DecodePriorMean(inputs.arrays(), request.prior_mean(), model));
  });
  reply.SendArray(&v1::SampleResponse::mutable_samples, samples, /*as_vector=*/false);
  reply.SendReport(report);
}

}  // namespace hcov::server
