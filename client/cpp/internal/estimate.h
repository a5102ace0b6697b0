#pragma once

#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/inversion.pb.h"

// What the RPCs that give a posterior share: the data, the options and the results.

namespace hcov::client {

void EncodeAggregates(const Aggregates& aggregates, Encoder& encoder, v1::Aggregates& message);

template <typename Request>
void EncodeEstimate(const Eigen::Ref<const Vector>& observations, const InvertOptions& options,
                    Encoder& encoder, Request& request) {
  encoder.Encode(options.prior_mean, *request.mutable_prior_mean());
  const Eigen::Ref<const Matrix> column = observations;
  encoder.EncodeOperand(column, *request.mutable_observations());
  request.set_variance(options.variance);
  request.set_solver(static_cast<v1::Solver>(ParseSolver(options.solver)));
  request.mutable_draws()->set_count(options.draws.count);
  request.mutable_draws()->set_seed(options.draws.seed);
  request.mutable_diagnostics()->set_log_likelihood(options.log_likelihood);
  request.mutable_diagnostics()->set_weights(options.weights);
  request.mutable_diagnostics()->set_drift_covariance(options.drift_covariance);
  if (options.aggregates) {
    EncodeAggregates(*options.aggregates, encoder, *request.mutable_aggregates());
  }
}

class EstimateAssembler {
 public:
  template <typename Response>
  void Add(const Response& event) {
    if (event.has_mean()) mean_.Add(event.mean());
    if (event.has_drift()) drift_.Add(event.drift());
    if (event.has_variance()) variance_.Add(event.variance());
    if (event.has_samples()) samples_.Add(event.samples());
    if (event.has_aggregate()) Add(event.aggregate());
    if (event.has_summary()) summary_ = event.summary();
    if constexpr (requires { event.has_weights(); }) {
      if (event.has_weights()) weights_.Add(event.weights());
      if (event.has_drift_covariance()) drift_covariance_.Add(event.drift_covariance());
    }
  }

  InvertResult Take(const InvertOptions& options, Report report);

 private:
  void Add(const v1::AggregateChunk& chunk);
  AggregateResult TakeAggregates(const Aggregates& asked);

  Assembler<Vector> mean_;
  Assembler<Vector> drift_;
  Assembler<Vector> variance_;
  Assembler<Matrix> samples_;
  Assembler<Vector> weights_;
  Assembler<Matrix> drift_covariance_;
  Assembler<Vector> total_means_;
  Assembler<Vector> total_variances_;
  Assembler<Vector> prior_variances_;
  Assembler<Matrix> total_covariance_;
  Assembler<Matrix> averaging_kernel_;
  v1::InversionSummary summary_;
};

}  // namespace hcov::client
