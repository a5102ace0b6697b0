#include "core/algebra/rays.h"
#include "core/posterior/condition.h"
#include "core/posterior/sharing.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/kriging.pb.h"
#include "server/rpc/decode.h"
#include "server/rpc/estimate.h"
#include "server/rpc/serve.h"

namespace hcov::server {
namespace {

template <typename Request>
Data DecodeMissingRows(const Request& request) {
  return {.missing_rows = {request.missing_rows().begin(), request.missing_rows().end()}};
}

template <typename Response>
void SendDiagnostics(const Diagnostics& diagnostics, const v1::Diagnostics& asked,
                     const Reply<Response>& reply) {
  if (asked.weights()) reply.SendArray(&Response::mutable_weights, diagnostics.weights);
  if (asked.drift_covariance()) {
    reply.SendArray(&Response::mutable_drift_covariance, diagnostics.drift_covariance,
                    /*as_vector=*/false);
  }
}

Sites DecodeSites(const ArrayDecoder& arrays, const v1::Sites& sites) {
  RequireIn("sites", sites.has_points(), "not given; kriging needs a row of coordinates for each");
  return {arrays.Dense("sites", sites.points()),
          arrays.DenseIf(sites.has_scale(), "site_scale", sites.scale()),
          arrays.DenseIf(sites.has_drift(), "site_drift", sites.drift()),
          arrays.DenseIf(sites.has_prior_mean(), "site_prior_mean", sites.prior_mean()),
          arrays.DenseIf(sites.has_zones(), "site_zones", sites.zones()),
          arrays.DenseIf(sites.has_lengths(), "site_lengths", sites.lengths()),
          arrays.DenseIf(sites.has_angles(), "site_angles", sites.angles())};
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
  SendDiagnostics(answer.diagnostics, request.diagnostics(), reply);
  SendAnswer(answer, report, reply);
}

void Serve(Call& call, const v1::KrigeRequest& request, const Reply<v1::KrigeResponse>& reply) {
  Answer answer;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ArrayDecoder& arrays = inputs.arrays();
    const Prior prior = inputs.Model();
    const Survey survey = {DecodeSites(arrays, request.sites()),
                           DecodeNoise(arrays, request.noise()),
                           DecodeDrift(arrays, request.drift())};
    Wanted wanted = DecodeWanted(arrays, request);
    wanted.variance_of.assign(request.variance_of().begin(), request.variance_of().end());
    answer = Condition(job, prior, survey, DecodeData(arrays, request), wanted);
  });
  SendDiagnostics(answer.diagnostics, request.diagnostics(), reply);
  SendAnswer(answer, report, reply);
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
