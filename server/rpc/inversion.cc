#include "server/rpc/inversion.h"

#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/kriging.pb.h"
#include "server/layers/dense_fallback.h"
#include "server/layers/inversion.h"
#include "server/layers/kriging.h"
#include "server/layers/ordinary.h"
#include "server/rpc/aggregates.h"
#include "server/rpc/decode.h"
#include "server/rpc/sampling.h"

namespace hcov::server {
namespace {

template <typename Response>
void SendAggregates(const AggregateEstimate& estimate, const Reply<Response>& reply) {
  using Chunk = v1::AggregateChunk;
  const auto send = [&](v1::ArrayChunk* (Chunk::*result)(), ConstMatrixRef values, bool as_vector) {
    if (values.size() == 0) return;
    RequireFiniteResult(values);
    Response response;
    SendChunks(values, as_vector, *(response.mutable_aggregate()->*result)(),
               [&] { reply.Send(response); });
  };
  send(&Chunk::mutable_mean, estimate.mean, true);
  send(&Chunk::mutable_variance, estimate.uncertainty->variance, true);
  send(&Chunk::mutable_prior_variance, estimate.uncertainty->prior_variance, true);
  send(&Chunk::mutable_covariance, estimate.uncertainty->covariance, false);
}

template <typename Response>
void SendInversion(const Inversion& result, const Report& report, const Reply<Response>& reply) {
  reply.SendArray(&Response::mutable_mean, result.mean.mean);
  reply.SendArray(&Response::mutable_drift, result.mean.drift);
  if (result.variance) {
    reply.SendArray(&Response::mutable_variance, result.variance->variance);
  }
  if (result.samples.values.cols() > 0) {
    reply.SendArray(&Response::mutable_samples, result.samples.values,
                    /*as_vector=*/false);
  }
  if (result.aggregates.uncertainty) SendAggregates(result.aggregates, reply);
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
  reply.Send(response);
  reply.SendReport(report);
}

template <typename Request>
Extras DecodeExtras(const ArrayDecoder& arrays, const Request& request, const ModelInput& model) {
  Extras extras = {request.variance(), DecodeDraws(request.draws())};
  if (request.has_aggregates()) {
    extras.aggregates = DecodeAggregates(arrays, request.aggregates(), model);
  }
  return extras;
}

void CheckSiteTable(std::string_view name, bool at_sites, bool at_targets) {
  Require(at_sites || !at_targets,
          "site_{0}: not given; where {0} is a table for the targets, the sites need one too",
          name);
  Require(!at_sites || at_targets,
          "site_{0}: given, but {0} is not a table for the targets; give both tables or neither",
          name);
}

SitesInput DecodeSites(const ArrayDecoder& arrays, const v1::KrigeRequest& request,
                       const ModelInput& model, const DriftInput& drift) {
  const v1::Sites& sites = request.sites();
  Require(sites.has_points(), "sites: not given; kriging needs a row of coordinates for each");
  SitesInput input = {arrays.Dense("sites", sites.points())};
  const Index rows = input.points.rows;
  Require(rows > 0, "{}; there must be at least one site", input.points.Describe());
  const Index dimension = model.field()->geometry.dimension();
  Require(input.points.columns == dimension,
          "sites: {} columns; they must have the dimension of the targets, {}",
          input.points.columns, dimension);
  CheckSiteTable("scale", sites.has_scale(), model.scale.has_value());
  CheckSiteTable("drift", sites.has_drift(), drift.table.has_value());
  CheckSiteTable("prior_mean", sites.has_prior_mean(), request.prior_mean().has_values());
  if (sites.has_scale()) input.scale = arrays.Column("site_scale", sites.scale(), rows, "site");
  if (sites.has_prior_mean()) {
    input.prior_mean = arrays.Column("site_prior_mean", sites.prior_mean(), rows, "site");
  }
  if (sites.has_drift()) {
    input.drift = arrays.Dense("site_drift", sites.drift());
    Require(input.drift->rows == rows && input.drift->columns == drift.table->columns,
            "{}; it must have a row per site, {}, and the columns of the drift at the targets, {}",
            input.drift->Describe(), rows, drift.table->columns);
  }
  return input;
}

KrigingInput DecodeKriging(const ArrayDecoder& arrays, const v1::KrigeRequest& request,
                           const ModelInput& model) {
  RequireSpaceOnly(model, "kriging");
  Require(model.field() != nullptr,
          "covariance: an explicit matrix says nothing of the sites; kriging needs a kernel");
  const DriftInput drift = DecodeDrift(arrays, request.drift(), model);
  const SitesInput sites = DecodeSites(arrays, request, model, drift);
  const Index rows = sites.points.rows;
  return {sites,
          DecodeNoise(arrays, request.noise(), rows, "site"),
          drift,
          {arrays.Column("observations", request.observations(), rows, "site"),
           DecodePriorMean(arrays, request.prior_mean(), model), DecodeSolver(request.solver())},
          DecodeExtras(arrays, request, model)};
}

}  // namespace

void ServeInvert(Call& call, const v1::InvertRequest& request,
                 const Reply<v1::InvertResponse>& reply) {
  Inversion result;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    const SurveyInput survey = DecodeSurvey(inputs.arrays(), request.survey(), model);
    const DataInput data = DecodeData(inputs.arrays(), request, model, survey);
    const Extras extras = DecodeExtras(inputs.arrays(), request, model);
    WithDenseFallback(job, model, model.size(), [&](const ModelInput& tried) {
      result = ComputeInversion(job, tried, survey, data, extras);
    });
  });
  SendInversion(result, report, reply);
}

void ServeKrige(Call& call, const v1::KrigeRequest& request,
                const Reply<v1::KrigeResponse>& reply) {
  Inversion result;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    const KrigingInput input = DecodeKriging(inputs.arrays(), request, model);
    WithDenseFallback(job, model, input.sites.points.rows,
                      [&](const ModelInput& tried) { result = ComputeKriging(job, tried, input); });
  });
  SendInversion(result, report, reply);
}

void ServePosteriorVariance(Call& call, const v1::PosteriorVarianceRequest& request,
                            const Reply<v1::PosteriorVarianceResponse>& reply) {
  Cached<PosteriorVariance> result;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    const SurveyInput survey = DecodeSurvey(inputs.arrays(), request.survey(), model);
    const std::span<const std::int64_t> missing(request.missing_rows().data(),
                                                request.missing_rows_size());
    WithDenseFallback(job, model, model.size(), [&](const ModelInput& tried) {
      result = ComputeVariance(job, tried, survey, DecodePresentRows(missing, survey));
    });
  });
  reply.SendArray(&v1::PosteriorVarianceResponse::mutable_variance, result->variance);
  reply.SendReport(report);
}

}  // namespace hcov::server
