#include "client/cpp/internal/filter_messages.h"

#include <array>
#include <string_view>

#include "client/cpp/internal/estimate.h"

namespace hcov::client {
namespace {

// In the order of v1::FilterAlgorithm.
constexpr std::array<std::string_view, v1::FilterAlgorithm_ARRAYSIZE> kAlgorithms = {
    "auto", "random-walk", "reduced-basis", "cross-covariance"};

// A newer server may know more of them.
std::string AlgorithmName(int algorithm) {
  return std::string(v1::FilterAlgorithm_IsValid(algorithm) ? kAlgorithms.at(algorithm) : "other");
}

void EncodeTransition(const std::variant<Array, SparseArray>& transition, Encoder& encoder,
                      v1::Matrix& message) {
  encoder.Encode(transition, message);
  if (message.storage_case() != v1::Matrix::STORAGE_NOT_SET) return;
  throw Error(ErrorCode::kInvalidArgument, "transition: an empty array; give F or leave it out");
}

}  // namespace

void Encode(const FilterSetup& setup, Encoder& encoder, v1::FilterSetup& message) {
  encoder.Encode(setup.measurement, *message.mutable_survey());
  encoder.Encode(setup.noise, *message.mutable_survey()->mutable_noise());
  encoder.Encode(setup.prior_mean, *message.mutable_prior_mean());
  message.set_initial_scale(setup.initial_scale);
  if (setup.transition) EncodeTransition(*setup.transition, encoder, *message.mutable_transition());
  message.set_algorithm(static_cast<v1::FilterAlgorithm>(
      ParseEnum("algorithm", setup.algorithm, v1::FilterAlgorithm_MAX, AlgorithmName)));
  if (setup.initial_covariance)
    encoder.EncodeModel(*setup.initial_covariance, *message.mutable_initial_covariance());
  if (const auto* constant = std::get_if<double>(&setup.forcing);
      constant == nullptr || *constant != 0) {
    encoder.Encode(setup.forcing, *message.mutable_forcing());
  }
  if (setup.start) {
    message.mutable_start()->set_value(setup.start->value);
    message.mutable_start()->set_is_date(setup.start->is_date);
  }
}

void Encode(const Schedule& schedule, Encoder& encoder, v1::Schedule& message) {
  if (schedule.times) encoder.Encode(schedule.times, *message.mutable_times());
  message.set_dated(schedule.dated);
  if (schedule.forcing) encoder.Encode(schedule.forcing, *message.mutable_forcing());
  for (const auto& transition : schedule.transitions)
    EncodeTransition(transition, encoder, *message.add_transitions());
}

void Encode(const FilterOutputs& outputs, Encoder& encoder, v1::FilterOutputs& message) {
  message.set_mean(outputs.mean);
  message.set_variance(outputs.variance);
  message.set_innovations(outputs.innovations);
  if (outputs.aggregates)
    EncodeAggregates(*outputs.aggregates, encoder, *message.mutable_aggregates());
}

FilterSummary Decode(const v1::FilterSummary& message) {
  return {
      .name = message.name(),
      .step = message.step(),
      .unknowns = message.unknowns(),
      .observations = message.observations(),
      .algorithm = AlgorithmName(message.algorithm()),
      .rank = message.rank(),
      .truncation = message.truncation(),
      .bytes = message.bytes(),
      .durable = message.durable(),
      .grid = DecodeGrid(message.grid()),
      .time = {message.has_time() ? message.time().value() : static_cast<double>(message.step()),
               message.time().is_date()}};
}

}  // namespace hcov::client
