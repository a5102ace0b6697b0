#include "core/algebra/rays.h"
#include "core/posterior/condition.h"
#include "core/posterior/sharing.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/kriging.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

template <typename Response>
void SendAggregates(const Answer& result, const Reply<Response>& reply) {
  using Chunk = v1::AggregateChunk;
  const auto send = [&](v1::ArrayChunk* (Chunk::*event)(), ConstMatrixRef values, bool as_vector) {
    if (values.size() == 0) return;
    Response response;
    SendChunks(values, as_vector, *(response.mutable_aggregate()->*event)(),
               [&] { reply.Send(response); });
  };
  send(&Chunk::mutable_mean, result.aggregate_means, true);
  send(&Chunk::mutable_variance, result.aggregates->variance, true);
  send(&Chunk::mutable_prior_variance, result.aggregates->prior_variance, true);
  send(&Chunk::mutable_covariance, result.aggregates->covariance, false);
  send(&Chunk::mutable_averaging_kernel, result.aggregates->averaging_kernel, false);
}

template <typename Response>
void SendAnswer(const Answer& result, const v1::Diagnostics& asked, const Report& report,
                const Reply<Response>& reply) {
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
  const Diagnostics& diagnostics = result.diagnostics;
  if (asked.weights()) reply.SendArray(&Response::mutable_weights, diagnostics.weights);
  if (asked.drift_covariance()) {
    reply.SendArray(&Response::mutable_drift_covariance, diagnostics.drift_covariance,
                    /*as_vector=*/false);
  }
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
  if (diagnostics.log_likelihood) summary.set_log_likelihood(*diagnostics.log_likelihood);
  if (result.variance && result.variance->sampling_error > 0)
    summary.set_sampling_error(result.variance->sampling_error);
  reply.Send(response);
  reply.SendReport(report);
}

template <typename Request>
Data DecodeData(const ArrayDecoder& arrays, const Request& request) {
  return {arrays.Dense("observations", request.observations()),
          DecodePriorMean(arrays, request.prior_mean())};
}

template <typename Request>
Data DecodeMissingRows(const Request& request) {
  return {.missing_rows = {request.missing_rows().begin(), request.missing_rows().end()}};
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

Sites DecodeSites(const ArrayDecoder& arrays, const v1::Sites& sites) {
  RequireIn("sites", sites.has_points(), "not given; kriging needs a row of coordinates for each");
  return {arrays.Dense("sites", sites.points()),
          arrays.DenseIf(sites.has_scale(), "site_scale", sites.scale()),
          arrays.DenseIf(sites.has_drift(), "site_drift", sites.drift()),
          arrays.DenseIf(sites.has_prior_mean(), "site_prior_mean", sites.prior_mean())};
}

}  // namespace

void Serve(Call& call, const v1::InvertRequest& request, const Reply<v1::InvertResponse>& reply) {
  Answer answer;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const v1::SharedWork& work = request.shared();
    const SharedWork shared = {arrays.Dense("signal_covariance", work.signal_covariance()),
                               arrays.DenseIf(work.has_explained(), "explained", work.explained())};
    const Prior prior = inputs.Model();
    Wanted wanted = DecodeWanted(arrays, request);
    wanted.sampling_error = request.sampling_error();
    answer =
        Condition(job, prior, DecodeSurvey(arrays, request.survey()), DecodeData(arrays, request),
                  wanted, request.has_shared() ? &shared : nullptr);
  });
  SendAnswer(answer, request.diagnostics(), report, reply);
}

void Serve(Call& call, const v1::KrigeRequest& request, const Reply<v1::KrigeResponse>& reply) {
  Answer answer;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const Prior prior = inputs.Model();
    const Survey survey = {DecodeSites(arrays, request.sites()),
                           DecodeNoise(arrays, request.noise()),
                           DecodeDrift(arrays, request.drift())};
    answer =
        Condition(job, prior, survey, DecodeData(arrays, request), DecodeWanted(arrays, request));
  });
  SendAnswer(answer, request.diagnostics(), report, reply);
}

void Serve(Call& call, const v1::PosteriorVarianceRequest& request,
           const Reply<v1::PosteriorVarianceResponse>& reply) {
  using Response = v1::PosteriorVarianceResponse;
  Answer answer;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const Prior prior = inputs.Model();
    answer = Condition(job, prior, DecodeSurvey(inputs.arrays(), request.survey()),
                       DecodeMissingRows(request), {.variance = true});
  });
  reply.SendArray(&Response::mutable_variance, answer.variance->variance);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::TraceRaysRequest& request,
           const Reply<v1::TraceRaysResponse>& reply) {
  Matrix entries;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const v1::Geometry& geometry = request.model().geometry();
    RequireIn("grid", geometry.has_grid() && !geometry.lonlat(),
              "not given, or not Cartesian; rays need one");
    entries = RayEntries(job, DecodeGrid(geometry.grid()),
                         {inputs.arrays().Dense("rays", request.rays())});
  });
  reply.SendArray(&v1::TraceRaysResponse::mutable_entries, entries, /*as_vector=*/false);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::InvertPartRequest& request,
           const Reply<v1::InvertPartResponse>& reply) {
  using Response = v1::InvertPartResponse;
  Matrix values;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const Prior prior = inputs.Model();
    const Survey survey = DecodeSurvey(inputs.arrays(), request.survey());
    const Part part = {request.part(), request.parts()};
    if (request.has_signal_covariance()) {
      values = ExplainedTerm(
          job, prior, survey, DecodeMissingRows(request),
          inputs.arrays().Dense("signal_covariance", request.signal_covariance()), part);
    } else {
      values = SignalStrip(job, prior, survey, part);
    }
  });
  reply.SendArray(&Response::mutable_values, values, request.has_signal_covariance());
  reply.SendReport(report);
}

}  // namespace hcov::server
