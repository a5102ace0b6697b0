#include "client/cpp/internal/estimate.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/kriging.pb.h"

namespace hcov::client {
namespace {

template <typename Response, typename Request>
InvertResult Estimate(Link& link, const char* rpc, Request& request, Encoder& encoder,
                      const Eigen::Ref<const Vector>& observations, const InvertOptions& options,
                      const CallOptions& call) {
  EncodeEstimate(observations, options, encoder, request);
  EstimateAssembler results;
  Report report = Compute<Response>(
      link, {rpc, request, encoder, call}, [&](const Response& event) { results.Add(event); },
      results);
  return results.Take(options, std::move(report));
}

}  // namespace

InvertResult Client::Invert(const Model& model, const Survey& survey,
                            const Eigen::Ref<const Vector>& observations,
                            const InvertOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::InvertRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(survey, *request.mutable_survey());
  request.set_sampling_error(options.sampling_error);
  return Estimate<v1::InvertResponse>(*link_, "Invert", request, encoder, observations, options,
                                      call);
}

InvertResult Client::Krige(const Model& model, const Sites& sites,
                           const Eigen::Ref<const Vector>& observations,
                           const InvertOptions& options, const CallOptions& call) const {
  Encoder encoder;
  v1::KrigeRequest request;
  encoder.Encode(model, *request.mutable_model());
  // What is cached rests on the sites, and serves any targets.
  if (model.name.empty() && model.parts.empty())
    encoder.RouteWith({.points = sites.points, .kernel = model.kernel});
  v1::Sites& message = *request.mutable_sites();
  if (sites.points) encoder.Encode(sites.points, *message.mutable_points());
  if (sites.site_scale) encoder.Encode(sites.site_scale, *message.mutable_scale());
  if (sites.site_drift) encoder.Encode(sites.site_drift, *message.mutable_drift());
  if (sites.site_prior_mean) encoder.Encode(sites.site_prior_mean, *message.mutable_prior_mean());
  if (sites.site_zones) encoder.Encode(sites.site_zones, *message.mutable_zones());
  if (sites.site_lengths) encoder.Encode(sites.site_lengths, *message.mutable_lengths());
  if (sites.site_angles) encoder.Encode(sites.site_angles, *message.mutable_angles());
  for (const std::string& name : options.variance_of)
    request.add_variance_of(CheckedText("variance_of", name));
  encoder.Encode(sites.noise, *request.mutable_noise());
  encoder.Encode(sites.drift, *request.mutable_drift());
  return Estimate<v1::KrigeResponse>(*link_, "Krige", request, encoder, observations, options,
                                     call);
}

VarianceResult Client::PosteriorVariance(const Model& model, const Survey& survey,
                                         const std::vector<Index>& missing_rows,
                                         const CallOptions& call) const {
  Encoder encoder;
  v1::PosteriorVarianceRequest request;
  encoder.Encode(model, *request.mutable_model());
  encoder.Encode(survey, *request.mutable_survey());
  request.mutable_missing_rows()->Add(missing_rows.begin(), missing_rows.end());
  Assembler<Vector> variance;
  const auto collect = [&](const auto& event) {
    if (event.has_variance()) variance.Add(event.variance());
  };
  Report report = Compute<v1::PosteriorVarianceResponse>(
      *link_, {"PosteriorVariance", request, encoder, call}, collect, variance);
  return {variance.Take(), std::move(report)};
}

}  // namespace hcov::client
