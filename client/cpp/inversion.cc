#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/inversion.pb.h"
#include "hcov/v1/kriging.pb.h"

namespace hcov::client {
namespace {

// For Aggregates or PartAggregates.
template <typename Given, typename Message>
void EncodeForm(const Given& aggregates, Encoder& encoder, Message& message) {
  if (const auto* groups = std::get_if<Groups>(&aggregates.form)) {
    v1::Groups& to = *message.mutable_groups();
    if (groups->regions) encoder.Encode(groups->regions, *to.mutable_regions());
    if (groups->areas) encoder.Encode(groups->areas, *to.mutable_areas());
    if (groups->windows) encoder.Encode(groups->windows, *to.mutable_windows());
    if (groups->durations) encoder.Encode(groups->durations, *to.mutable_durations());
  } else if (const auto* sparse = std::get_if<SparseArray>(&aggregates.form)) {
    encoder.Encode(std::variant<Array, SparseArray>(*sparse), *message.mutable_matrix());
  } else if (const auto* dense = std::get_if<Array>(&aggregates.form)) {
    encoder.Encode(std::variant<Array, SparseArray>(*dense), *message.mutable_matrix());
  }
}

void EncodeAggregates(const Aggregates& aggregates, Encoder& encoder, v1::Aggregates& message) {
  message.set_skip_covariance(!aggregates.covariance);
  message.set_averaging_kernel(aggregates.averaging_kernel);
  const auto* parts = std::get_if<std::vector<PartAggregates>>(&aggregates.form);
  if (parts == nullptr) return EncodeForm(aggregates, encoder, message);
  for (const PartAggregates& part : *parts) {
    v1::PartAggregates& encoded = *message.add_parts();
    encoded.set_part(CheckedText("part", part.part));
    EncodeForm(part, encoder, encoded);
  }
}

class AggregateAssembler {
 public:
  void Add(const v1::AggregateChunk& chunk) {
    if (chunk.has_mean()) mean_.Add(chunk.mean());
    if (chunk.has_variance()) variance_.Add(chunk.variance());
    if (chunk.has_prior_variance()) prior_variance_.Add(chunk.prior_variance());
    if (chunk.has_covariance()) covariance_.Add(chunk.covariance());
    if (chunk.has_averaging_kernel()) averaging_kernel_.Add(chunk.averaging_kernel());
    has_prior_variance_ = has_prior_variance_ || chunk.has_prior_variance();
  }

  AggregateResult Take(const Aggregates& asked) {
    return {mean_.Take(), variance_.Take(), has_prior_variance_ ? prior_variance_.Take() : Vector(),
            asked.covariance ? covariance_.Take() : Matrix(),
            asked.averaging_kernel ? averaging_kernel_.Take() : Matrix()};
  }

 private:
  Assembler<Vector> mean_;
  Assembler<Vector> variance_;
  Assembler<Vector> prior_variance_;
  Assembler<Matrix> covariance_;
  Assembler<Matrix> averaging_kernel_;
  bool has_prior_variance_ = false;
};

// What Invert and Krige share: the data, the options and the results.
template <typename Response, typename Request>
InvertResult Estimate(Link& link, const char* rpc, Request& request, Encoder& encoder,
                      const Eigen::Ref<const Vector>& observations, const InvertOptions& options,
                      const CallOptions& call) {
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

  Assembler<Vector> mean;
  Assembler<Vector> drift;
  Assembler<Vector> variance;
  Assembler<Matrix> samples;
  Assembler<Vector> weights;
  Assembler<Matrix> drift_covariance;
  AggregateAssembler aggregates;
  v1::InversionSummary summary;
  const auto collect = [&](const auto& event) {
    if (event.has_mean()) mean.Add(event.mean());
    if (event.has_drift()) drift.Add(event.drift());
    if (event.has_variance()) variance.Add(event.variance());
    if (event.has_samples()) samples.Add(event.samples());
    if (event.has_weights()) weights.Add(event.weights());
    if (event.has_drift_covariance()) drift_covariance.Add(event.drift_covariance());
    if (event.has_aggregate()) aggregates.Add(event.aggregate());
    if (event.has_summary()) summary = event.summary();
  };
  Report report = Compute<Response>(link, {rpc, request, encoder, call}, collect, mean, drift,
                                    variance, samples, weights, drift_covariance, aggregates);
  report.solver = SolverName(summary.solver());
  report.iterations = summary.iterations();
  report.rms_misfit = summary.rms_misfit();
  if (summary.has_reduced_chi_square()) report.reduced_chi_square = summary.reduced_chi_square();
  if (summary.has_signal_degrees_of_freedom()) {
    report.signal_degrees_of_freedom = summary.signal_degrees_of_freedom();
  }
  if (summary.has_sampling_error()) report.sampling_error = summary.sampling_error();
  report.drift_names.assign(summary.drift_names().begin(), summary.drift_names().end());
  return {mean.Take(),
          drift.Take(),
          options.variance ? variance.Take() : Vector(),
          options.draws.count > 0 ? samples.Take() : Matrix(),
          options.aggregates ? aggregates.Take(*options.aggregates) : AggregateResult(),
          std::move(report),
          summary.has_log_likelihood() ? std::optional(summary.log_likelihood()) : std::nullopt,
          options.weights ? weights.Take() : Vector(),
          options.drift_covariance ? drift_covariance.Take() : Matrix()};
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
