#include "client/cpp/internal/estimate.h"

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

}  // namespace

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

void EstimateAssembler::Add(const v1::AggregateChunk& chunk) {
  if (chunk.has_mean()) total_means_.Add(chunk.mean());
  if (chunk.has_variance()) total_variances_.Add(chunk.variance());
  if (chunk.has_prior_variance()) prior_variances_.Add(chunk.prior_variance());
  if (chunk.has_covariance()) total_covariance_.Add(chunk.covariance());
  if (chunk.has_averaging_kernel()) averaging_kernel_.Add(chunk.averaging_kernel());
}

AggregateResult EstimateAssembler::TakeAggregates(const Aggregates& asked) {
  return {total_means_.Take(), total_variances_.Take(), prior_variances_.TakeIfSent(),
          asked.covariance ? total_covariance_.Take() : Matrix(),
          asked.averaging_kernel ? averaging_kernel_.Take() : Matrix()};
}

InvertResult EstimateAssembler::Take(const InvertOptions& options, Report report) {
  report.solver = SolverName(summary_.solver());
  report.iterations = summary_.iterations();
  report.rms_misfit = summary_.rms_misfit();
  if (summary_.has_reduced_chi_square()) report.reduced_chi_square = summary_.reduced_chi_square();
  if (summary_.has_signal_degrees_of_freedom()) {
    report.signal_degrees_of_freedom = summary_.signal_degrees_of_freedom();
  }
  if (summary_.has_sampling_error()) report.sampling_error = summary_.sampling_error();
  report.drift_names.assign(summary_.drift_names().begin(), summary_.drift_names().end());
  return {mean_.Take(),
          drift_.Take(),
          options.variance ? variance_.Take() : Vector(),
          options.draws.count > 0 ? samples_.Take() : Matrix(),
          options.aggregates ? TakeAggregates(*options.aggregates) : AggregateResult(),
          std::move(report),
          summary_.has_log_likelihood() ? std::optional(summary_.log_likelihood()) : std::nullopt,
          options.weights ? weights_.Take() : Vector(),
          options.drift_covariance ? drift_covariance_.Take() : Matrix()};
}

}  // namespace hcov::client
