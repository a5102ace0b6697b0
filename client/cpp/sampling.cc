#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/sampling.pb.h"

namespace hcov::client {

SampleResult Client::Sample(const Model& model, const Draws& draws, const PriorMean& prior_mean,
                            const CallOptions& call) const {
  Encoder encoder;
  v1::SampleRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(prior_mean, *request.mutable_prior_mean());
  request.mutable_draws()->set_count(draws.count);
  request.mutable_draws()->set_seed(draws.seed);
  Assembler<Matrix> samples;
  const auto collect = [&](const auto& event) {
    if (event.has_samples()) samples.Add(event.samples());
  };
  Report report =
      Compute<v1::SampleResponse>(*link_, {"Sample", request, encoder, call}, collect, samples);
  return {samples.Take(), std::move(report)};
}

}  // namespace hcov::client
