#include <new>
#include <utility>

#include "client/cpp/internal/filter_messages.h"
#include "client/cpp/internal/link.h"
#include "client/cpp/internal/transport.h"
#include "hcov/detail/client/client.h"

namespace hcov::client {
namespace {

// An older server passes over what it does not know, and tells no time.
void RequireKnown(bool is_new, const v1::FilterSummary& summary) {
  if (!is_new || summary.has_time()) return;
  throw Error(
      ErrorCode::kInternal,
      "the server is too old for times, forcing, an initial covariance or a history, and has "
      "left them out");
}

bool IsNew(const v1::FilterSetup& setup) {
  return setup.has_initial_covariance() || setup.has_forcing() || setup.has_start();
}

// What a reply brings, up to its summary.
struct Fields {
  Assembler<Vector> mean;
  Assembler<Vector> variance;
  Assembler<Vector> times;
  Assembler<Matrix> innovations;
  Assembler<Matrix> totals;
  Assembler<Matrix> total_variances;
  Assembler<Matrix> means;
  Assembler<Matrix> variances;
  v1::FilterSummary summary;

  template <typename Response>
  void Add(const Response& event) {
    if (event.has_mean()) mean.Add(event.mean());
    if (event.has_variance()) variance.Add(event.variance());
    if (event.has_times()) times.Add(event.times());
    if (event.has_innovations()) innovations.Add(event.innovations());
    if (event.has_totals()) totals.Add(event.totals());
    if (event.has_total_variances()) total_variances.Add(event.total_variances());
    if (event.has_summary()) summary = event.summary();
  }

  void Add(const v1::RunFilterResponse& event, const decltype(History::on_block)& on_block) {
    Add(event);
    if (event.has_means()) means.Add(event.means());
    if (event.has_variances()) variances.Add(event.variances());
    if (event.event_case() != v1::RunFilterResponse::kBlockStart || !on_block) return;
    on_block(event.block_start(), std::exchange(means, {}).Take(),
             std::exchange(variances, {}).TakeIfSent());
  }

  void MoveTo(const FilterOutputs& outputs, FilterResult& result) {
    result.filter = Decode(summary);
    if (summary.has_log_likelihood()) result.log_likelihood = summary.log_likelihood();
    if (outputs.mean) result.mean = mean.Take();
    if (outputs.variance) result.variance = variance.Take();
    result.times = times.TakeIfSent();
    result.innovations = innovations.TakeIfSent();
    result.totals = totals.TakeIfSent();
    result.total_variances = total_variances.TakeIfSent();
  }
};

void KeepBlock(Index steps, Index first, const Matrix& block, Matrix& history) {
  if (block.size() == 0) return;
  try {
    if (history.size() == 0) history.resize(block.rows(), steps);
  } catch (const std::bad_alloc&) {
    throw Error(
        ErrorCode::kResourceExhausted,
        "history: it does not fit in this program's memory; choose fewer steps, or take them "
        "through on_block");
  }
  if (first < 0 || first + block.cols() > steps || block.rows() != history.rows()) {
    throw Error(ErrorCode::kInternal, "the server sent a step that was not asked for");
  }
  history.middleCols(first, block.cols()) = block;
}

// Steps or reads a filter that is kept.
template <typename Response, typename Request>
FilterResult ComputeFields(Link& link, const char* rpc, Request& request, Encoder& encoder,
                           const FilterOutputs& outputs, bool has_schedule,
                           const CallOptions& call) {
  if (outputs.history) {
    throw Error(ErrorCode::kInvalidArgument,
                "history: a long-lived filter has none; run the whole series instead");
  }
  Encode(outputs, encoder, *request.mutable_outputs());
  Fields fields;
  FilterResult result;
  result.report = Compute<Response>(
      link, {rpc, request, encoder, call, Repeat::kSafe, request.name()},
      [&](const Response& event) { fields.Add(event); }, fields);
  RequireKnown(has_schedule || outputs.aggregates, fields.summary);
  fields.MoveTo(outputs, result);
  return result;
}

FilterSummary DecodeListed(const v1::ListFiltersResponse& item) {
  FilterSummary filter = Decode(item.filter());
  filter.owner = item.filter().owner();
  return filter;
}

std::vector<FilterSummary> FiltersNamed(Link& link, const std::string& name,
                                        const CallOptions& call = {}) {
  const auto request = Naming<v1::ListFiltersRequest>(name);
  return List<v1::ListFiltersResponse>(
      link, {.rpc = "ListFilters", .message = request, .options = call, .filter = name},
      DecodeListed);
}

// A listing costs little, and spares a replica that lacks the filter's model from loading it.
void LearnRoute(Link& link, const std::string& name, const CallOptions& call) {
  if (!name.empty() && link.filter_routes.Find(name).empty()) FiltersNamed(link, name, call);
}

}  // namespace

FilterResult Client::RunFilter(const Model& model, const FilterSetup& setup,
                               const Eigen::Ref<const Matrix>& series, const FilterOutputs& outputs,
                               const CallOptions& call) const {
  return RunFilter(model, setup, series, Schedule(), outputs, call);
}

FilterResult Client::RunFilter(const Model& model, const FilterSetup& setup,
                               const Eigen::Ref<const Matrix>& series, const Schedule& schedule,
                               const FilterOutputs& outputs, const CallOptions& call) const {
  Encoder encoder;
  v1::RunFilterRequest request;
  encoder.Encode(model, *request.mutable_model());
  Encode(setup, encoder, *request.mutable_setup());
  Encode(schedule, encoder, *request.mutable_schedule());
  Encode(outputs, encoder, *request.mutable_outputs());
  encoder.EncodeOperand(series, *request.mutable_series());
  FilterResult result;
  History history = outputs.history.value_or(History());
  if (outputs.history) {
    request.mutable_history()->set_smooth(history.smooth);
    request.mutable_history()->mutable_steps()->Add(history.steps.begin(), history.steps.end());
  }
  // One column may be one step, or a step per row.
  const Index steps = history.steps.empty() ? series.rows() : std::ssize(history.steps);
  if (!history.on_block) {
    history.on_block = [&](Index first, const Matrix& means, const Matrix& variances) {
      KeepBlock(steps, first, means, result.means);
      KeepBlock(steps, first, variances, result.variances);
    };
  }
  Fields fields;
  result.report = Compute<v1::RunFilterResponse>(
      *link_, {"RunFilter", request, encoder, call},
      [&](const v1::RunFilterResponse& event) { fields.Add(event, history.on_block); }, fields);
  RequireKnown(IsNew(request.setup()) || request.schedule().ByteSizeLong() > 0 || outputs.history ||
                   outputs.aggregates,
               fields.summary);
  fields.MoveTo(outputs, result);
  for (Matrix* kept : {&result.means, &result.variances}) {
    if (kept->cols() > result.filter.step)
      kept->conservativeResize(Eigen::NoChange, result.filter.step);
  }
  return result;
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
        if (!event.has_summary()) return;
        RequireKnown(IsNew(request.setup()), event.summary());
        result.filter = Decode(event.summary());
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
  Encode(options.schedule, encoder, *request.mutable_schedule());
  LearnRoute(*link_, name, call);
  return ComputeFields<v1::StepFilterResponse>(*link_, "StepFilter", request, encoder,
                                               options.outputs,
                                               request.schedule().ByteSizeLong() > 0, call);
}

FilterResult Client::ReadFilter(const std::string& name, const FilterOutputs& outputs, Index ahead,
                                const CallOptions& call) const {
  auto request = Naming<v1::ReadFilterRequest>(name);
  request.set_ahead(ahead);
  LearnRoute(*link_, name, call);
  Encoder encoder;
  return ComputeFields<v1::ReadFilterResponse>(*link_, "ReadFilter", request, encoder, outputs,
                                               /*has_schedule=*/false, call);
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

std::vector<FilterSummary> Client::ListAllFilters() const {
  v1::ListFiltersRequest request;
  request.set_all_users(true);
  return List<v1::ListFiltersResponse>(*link_, {"ListFilters", request}, DecodeListed);
}

void Client::DeleteFilterOf(const std::string& owner, const std::string& name) const {
  // A server that knows no owners would delete this user's own filter of that name.
  for (const FilterSummary& own : ListFilters()) {
    if (own.owner.empty())
      throw Error(ErrorCode::kInternal, "the server is too old to delete others' filters");
  }
  auto request = Naming<v1::DeleteFilterRequest>(name);
  request.set_owner(CheckedText("owner", owner));
  Ask<v1::DeleteFilterResponse>(
      *link_, {.rpc = "DeleteFilter", .message = request, .repeat = Repeat::kUnsafe});
}

}  // namespace hcov::client
