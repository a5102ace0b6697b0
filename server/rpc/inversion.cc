#include "server/rpc/inversion.h"

#include "hcov/v1/inversion.pb.h"
#include "server/layers/inversion.h"
#include "server/rpc/decode.h"
#include "server/rpc/sampling.h"

namespace hcov::server {

void ServeInvert(Call& call, const v1::InvertRequest& request,
                 const Reply<v1::InvertResponse>& reply) {
  Inversion result;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    const SurveyInput survey = DecodeSurvey(inputs.arrays(), request.survey(), model);
    const DataInput data = DecodeData(inputs.arrays(), request, model, survey);
    result = ComputeInversion(job, model, survey, data, request.variance(),
                              DecodeDraws(request.draws()));
  });
  reply.SendArray(&v1::InvertResponse::mutable_mean, result.mean.mean);
  reply.SendArray(&v1::InvertResponse::mutable_drift, result.mean.drift);
  if (result.variance) {
    reply.SendArray(&v1::InvertResponse::mutable_variance, result.variance->variance);
  }
  if (result.samples.values.cols() > 0) {
    reply.SendArray(&v1::InvertResponse::mutable_samples, result.samples.values,
                    /*as_vector=*/false);
  }
  v1::InvertResponse response;
  v1::InversionSummary& summary = *response.mutable_summary();
  for (const std::string& name : result.drift_names) summary.add_drift_names(name);
  summary.set_rms_misfit(result.mean.rms_misfit);
  summary.set_solver(result.direct ? v1::SOLVER_DIRECT : v1::SOLVER_ITERATIVE);
  summary.set_iterations(result.mean.iterations);
  reply.Send(response);
  reply.SendReport(report);
}

void ServePosteriorVariance(Call& call, const v1::PosteriorVarianceRequest& request,
                            const Reply<v1::PosteriorVarianceResponse>& reply) {
  Cached<PosteriorVariance> result;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const ModelInput model = inputs.Model(kInferenceTolerance);
    const SurveyInput survey = DecodeSurvey(inputs.arrays(), request.survey(), model);
    const std::span<const std::int64_t> missing(request.missing_rows().data(),
                                                request.missing_rows_size());
    result = ComputeVariance(job, model, survey, DecodePresentRows(missing, survey));
  });
  reply.SendArray(&v1::PosteriorVarianceResponse::mutable_variance, result->variance);
  reply.SendReport(report);
}

}  // namespace hcov::server
