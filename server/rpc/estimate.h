#pragma once

#include <algorithm>

#include "hcov/detail/answers.h"
#include "hcov/v1/inversion.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/stream.h"

// What the RPCs that give a posterior share.

namespace hcov::server {

template <typename Response>
void SendAggregates(const Answer& result, const Reply<Response>& reply) {
  using Chunk = v1::AggregateChunk;
  const auto send = [&](v1::ArrayChunk* (Chunk::*event)(), ConstMatrixRef values, bool as_vector) {
    if (values.size() == 0) return;
    reply.SendArray(
        [event](Response& response) { return (response.mutable_aggregate()->*event)(); }, values,
        as_vector);
  };
  send(&Chunk::mutable_mean, result.aggregate_means, true);
  send(&Chunk::mutable_variance, result.aggregates->variance, true);
  send(&Chunk::mutable_prior_variance, result.aggregates->prior_variance, true);
  send(&Chunk::mutable_covariance, result.aggregates->covariance, false);
  send(&Chunk::mutable_averaging_kernel, result.aggregates->averaging_kernel, false);
}

template <typename Response>
void SendAnswer(const Answer& result, const Report& report, const Reply<Response>& reply,
                double sampling_error = 0) {
  reply.SendArray(&Response::mutable_mean, result.mean.mean);
  reply.SendArray(&Response::mutable_drift, result.mean.drift);
  if (result.variance) {
    reply.SendArray(&Response::mutable_variance, result.variance->variance);
  }
  if (result.draws.cols() > 0) {
    reply.SendArray(&Response::mutable_samples, result.draws,
                    /*as_vector=*/false);
  }
  if (result.aggregates) SendAggregates(result, reply);
  Response response;
  v1::InversionSummary& summary = *response.mutable_summary();
  for (const std::string& name : result.drift_names) summary.add_drift_names(name);
  summary.set_rms_misfit(result.mean.rms_misfit);
  summary.set_solver(result.direct ? v1::SOLVER_DIRECT : v1::SOLVER_ITERATIVE);
  summary.set_iterations(result.mean.iterations);
  if (const auto value = result.mean.reduced_chi_square) summary.set_reduced_chi_square(*value);
  if (const auto value = result.signal_degrees_of_freedom) {
    summary.set_signal_degrees_of_freedom(*value);
  }
  if (const auto value = result.diagnostics.log_likelihood) summary.set_log_likelihood(*value);
  if (result.variance) sampling_error = std::max(sampling_error, result.variance->sampling_error);
  if (sampling_error > 0) summary.set_sampling_error(sampling_error);
  reply.Send(response);
  reply.SendReport(report);
}

template <typename Request>
Data DecodeData(const ArrayDecoder& arrays, const Request& request) {
  return {arrays.Dense("observations", request.observations()),
          DecodePriorMean(arrays, request.prior_mean())};
}

template <typename Request>
Wanted DecodeWanted(const ArrayDecoder& arrays, const Request& request) {
  Wanted wanted = {.variance = request.variance(),
                   .draws = {request.draws().count(), request.draws().seed()},
                   .solver = DecodeSolver(request.solver()),
                   .log_likelihood = request.diagnostics().log_likelihood(),
                   .weights = request.diagnostics().weights(),
                   .drift_covariance = request.diagnostics().drift_covariance()};
  if (request.has_aggregates()) wanted.aggregates = DecodeAggregates(arrays, request.aggregates());
  return wanted;
}

}  // namespace hcov::server
