#include <array>
#include <string_view>

#include "client/cpp/internal/link.h"
#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/filter.pb.h"

namespace hcov::client {
namespace {

// In the order of v1::FilterAlgorithm.
constexpr std::array<std::string_view, v1::FilterAlgorithm_ARRAYSIZE> kAlgorithms = {
    "auto", "random-walk", "reduced-basis", "cross-covariance"};

// A newer server may know more of them.
std::string AlgorithmName(int algorithm) {
  return std::string(v1::FilterAlgorithm_IsValid(algorithm) ? kAlgorithms.at(algorithm) : "other");
}

void Encode(const FilterSetup& setup, Encoder& encoder, v1::FilterSetup& message) {
  encoder.Encode(setup.measurement, *message.mutable_survey());
  encoder.Encode(setup.noise, *message.mutable_survey()->mutable_noise());
  encoder.Encode(setup.prior_mean, *message.mutable_prior_mean());
  message.set_initial_scale(setup.initial_scale);
  if (setup.transition) {
    encoder.Encode(*setup.transition, *message.mutable_transition());
    if (message.transition().storage_case() == v1::Matrix::STORAGE_NOT_SET) {
      throw Error(ErrorCode::kInvalidArgument,
                  "transition: an empty array; give F or leave it out");
    }
  }
  message.set_algorithm(static_cast<v1::FilterAlgorithm>(
      ParseEnum("algorithm", setup.algorithm, v1::FilterAlgorithm_MAX, AlgorithmName)));
}

FilterSummary Decode(const v1::FilterSummary& message) {
  return {.name = message.name(),
          .step = message.step(),
          .unknowns = message.unknowns(),
          .observations = message.observations(),
          .algorithm = AlgorithmName(message.algorithm()),
          .rank = message.rank(),
          .truncation = message.truncation(),
          .bytes = message.bytes(),
          .durable = message.durable(),
          .grid = DecodeGrid(message.grid())};
}

// Runs an RPC that may return fields. `name` is empty for a filter that is not kept.
template <typename Response, typename Request>
FilterResult ComputeFields(Link& link, const char* rpc, const std::string& name, Request& request,
                           const Encoder& encoder, const FilterOutputs& outputs,
                           const CallOptions& call) {
  request.mutable_outputs()->set_mean(outputs.mean);
  request.mutable_outputs()->set_variance(outputs.variance);
  Assembler<Vector> mean;
  Assembler<Vector> variance;
  FilterResult result;
  const auto collect = [&](const Response& event) {
    if (event.has_mean()) mean.Add(event.mean());
    if (event.has_variance()) variance.Add(event.variance());
    if (event.has_summary()) result.filter = Decode(event.summary());
  };
  result.report = Compute<Response>(link, {rpc, request, encoder, call, Repeat::kSafe, name},
                                    collect, mean, variance);
  if (outputs.mean) result.mean = mean.Take();
  if (outputs.variance) result.variance = variance.Take();
  return result;
}

std::vector<FilterSummary> FiltersNamed(Link& link, const std::string& name,
                                        const CallOptions& call = {}) {
  const auto request = Naming<v1::ListFiltersRequest>(name);
  return List<v1::ListFiltersResponse>(
      link, {.rpc = "ListFilters", .message = request, .options = call, .filter = name},
      [](const auto& item) { return Decode(item.filter()); });
}

// A listing costs little, and spares a replica that lacks the filter's model from loading it.
void LearnRoute(Link& link, const std::string& name, const CallOptions& call) {
  if (!name.empty() && link.filter_routes.Find(name).empty()) FiltersNamed(link, name, call);
}

}  // namespace

FilterResult Client::RunFilter(const Model& model, const FilterSetup& setup,
                               const Eigen::Ref<const Matrix>& series, const FilterOutputs& outputs,
                               const CallOptions& call) const {
  Encoder encoder;
  v1::RunFilterRequest request;
  encoder.Encode(model, *request.mutable_model());
  Encode(setup, encoder, *request.mutable_setup());
  encoder.EncodeOperand(series, *request.mutable_series());
  return ComputeFields<v1::RunFilterResponse>(*link_, "RunFilter", "", request, encoder, outputs,
                                              call);
}

FilterResult Client::CreateFilter(const std::string& name, const Model& model,
                                  const FilterSetup& setup, const CallOptions& call) const {
  Encoder encoder;
  auto request = Naming<v1::CreateFilterRequest>(name);
  encoder.Encode(model, *request.mutable_model());
  Encode(setup, encoder, *request.mutable_setup());
  FilterResult result;
  result.report = Compute<v1::CreateFilterResponse>(
      *link_, {"CreateFilter", request, encoder, call, Repeat::kSafe, name},
      [&](const auto& event) {
        if (event.has_summary()) result.filter = Decode(event.summary());
      });
  return result;
}

FilterResult Client::StepFilter(const std::string& name, Index step,
                                const Eigen::Ref<const Matrix>& series, const StepOptions& options,
                                const CallOptions& call) const {
  Encoder encoder;
  auto request = Naming<v1::StepFilterRequest>(name);
  request.set_step(step);
  encoder.EncodeOperand(series, *request.mutable_series());
  if (options.measurement) encoder.Encode(*options.measurement, *request.mutable_survey());
  if (options.noise) encoder.Encode(*options.noise, *request.mutable_survey()->mutable_noise());
  LearnRoute(*link_, name, call);
  return ComputeFields<v1::StepFilterResponse>(*link_, "StepFilter", name, request, encoder,
                                               options.outputs, call);
}

FilterResult Client::ReadFilter(const std::string& name, const FilterOutputs& outputs, Index ahead,
                                const CallOptions& call) const {
  auto request = Naming<v1::ReadFilterRequest>(name);
  request.set_ahead(ahead);
  LearnRoute(*link_, name, call);
  return ComputeFields<v1::ReadFilterResponse>(*link_, "ReadFilter", name, request, {}, outputs,
                                               call);
}

std::vector<FilterSummary> Client::ListFilters() const { return FiltersNamed(*link_, ""); }

FilterSummary Client::FindFilter(const std::string& name) const {
  for (FilterSummary& filter : FiltersNamed(*link_, name)) {
    if (filter.name == name) return std::move(filter);
  }
  throw Error(ErrorCode::kNotFound, "name: '" + name + "'; this user has no such filter");
}

void Client::DeleteFilter(const std::string& name) const {
  const auto request = Naming<v1::DeleteFilterRequest>(name);
  link_->filter_routes.Forget(name);
  Ask<v1::DeleteFilterResponse>(
      *link_, {.rpc = "DeleteFilter", .message = request, .repeat = Repeat::kUnsafe});
}

}  // namespace hcov::client
