#include "core/digest/sha256.h"
#include "core/model/dense_fallback.h"
#include "core/model/parts.h"
#include "proto/wire.h"
#include "server/auth/refusal.h"
#include "server/rpc/by_digest.h"
#include "server/rpc/decode.h"
#include "server/rpc/filter_messages.h"
#include "server/rpc/serve.h"
#include "server/rpc/state.h"
#include "server/rpc/step_record.h"
#include "server/store/bytes.h"

namespace hcov::server {
namespace {

struct Outcome {
  FilterAnswer answer;
  v1::FilterSummary summary;
};

v1::FilterSummary Summarize(const FilterInput& input, const FilterAnswer& answer, Index step) {
  const Filter& state = *answer.state;
  v1::FilterSummary summary;
  summary.mutable_time()->set_value(answer.time.value);
  summary.mutable_time()->set_is_date(answer.time.is_date);
  if (step > 0) summary.set_log_likelihood(answer.estimate.log_likelihood);
  summary.set_step(step);
  summary.set_unknowns(input.model.size());
  summary.set_observations(input.rows());
  summary.set_algorithm(static_cast<v1::FilterAlgorithm>(input.setup.algorithm));
  summary.set_rank(state.rank());
  summary.set_truncation(state.truncation());
  const Prior& located = Located(input.model);
  const Field* field = (located.factors() != nullptr ? *located.factors()->space : located).field();
  if (field != nullptr && field->grid() != nullptr)
    EncodeGrid(*field->grid(), *summary.mutable_grid());
  return summary;
}

template <typename Message>
Message ParseKept(const std::string& bytes, const FilterRecord& record) {
  Message message;
  if (message.ParseFromString(bytes)) return message;
  FailIn("name", ErrorCode::kDamaged, "'{}'; its record is unreadable, so delete the filter",
         record.name);
}

v1::FilterSummary SummaryOf(const Call& call, const FilterRecord& record) {
  auto summary = ParseKept<v1::FilterSummary>(record.summary, record);
  summary.set_name(record.name);
  if (!summary.has_time()) summary.mutable_time()->set_value(static_cast<double>(summary.step()));
  summary.set_bytes(record.bytes());
  summary.set_durable(call.state.filters.is_durable());
  return summary;
}

// Steps and reads carry no model to derive a route from. A filter that was created without a route
// still gets one that never changes.
void TellRoute(Call& call, const FilterRecord& record) {
  call.filter_route = record.route.empty() ? Sha256(record.description) : record.route;
}

// A filter of the registry, with its state and all that it rests on in memory.
class OpenFilter {
 public:
  OpenFilter(const Call& call, Job& job, FilterRecord found)
      : record(std::move(found)),
        summary(SummaryOf(call, record)),
        description(ParseKept<v1::CreateFilterRequest>(record.description, record)),
        job_(job),
        room_(job.Reserve(fmt::format("name: '{}'", record.name),
                          record.state ? 0 : static_cast<double>(record.state_bytes))),
        saved_(call.state.filters.LoadState(call.user, record)),
        arrays_(
            [&](std::string_view field, const std::string& digest) {
              if (SharedBytes bytes = call.state.uploads.Load(digest, job.context())) return bytes;
              const auto current = call.state.filters.Find(call.user, record.name);
              if (!current || current->revision != record.revision) throw FilterChanged();
              // Not MissingUploads, which would show the digest of a published model's array.
              FailIn("name", ErrorCode::kDamaged,
                     "'{}'; the store has lost its {}; restore it from a backup, or delete "
                     "the filter",
                     record.name, field);
            },
            description),
        prior_(DecodeModel(arrays_, description.model())),
        input_(prior_, DecodeSetup(arrays_, description.setup())) {
    // A description holds the default too.
    if (prior_.tolerance == kInferenceTolerance) prior_.tolerance = 0;
  }

  const FilterInput& input() const { return input_; }

  FilterAnswer Compute(FilterWork work, StepRecord* last_steps = nullptr) const {
    BytesReader reader(*saved_);
    work.saved = &reader;
    if (summary.step() > 0) work.now = {summary.time().value(), summary.time().is_date()};
    FilterAnswer answer = RunFilter(job_, prior_, input_.setup, work);
    if (last_steps != nullptr) *last_steps = StepRecord(reader);
    return answer;
  }

  const FilterRecord record;
  const v1::FilterSummary summary;
  const v1::CreateFilterRequest description;

 private:
  Job& job_;
  const Lease room_;
  const SharedBytes saved_;
  const ArrayDecoder arrays_;
  Prior prior_;
  const FilterInput input_;
};

// Hands `commit` the bytes of a state, unless the client has gone.
FilterRecord Commit(const Call& call, const Job& job, const Filter& state,
                    const StepRecord& last_steps,
                    const std::function<FilterRecord(std::string)>& commit) {
  const Store::Saver save = [&](Writer& writer) {
    state.Save(writer);
    last_steps.Save(writer);
  };
  const std::uint64_t size = MeasureContent(save);
  const auto room =
      job.Reserve(fmt::format("filter: a state of {} bytes", size), static_cast<double>(size));
  std::string bytes = SaveToBytes(save);
  job.context().ThrowIfCancelled();
  call.context.ThrowIfCancelled();
  return commit(std::move(bytes));
}

// Calls do not lock a filter while they compute. One that finds it changed starts again, and then
// sees what the other call did.
template <typename Request, typename Response>
Report ComputeOnFilter(Call& call, const Request& request, const v1::Model& model,
                       const Reply<Response>& reply, const Computation& work) {
  LogName(call, "filter", request.name());
  const LogFields fields = call.fields;
  while (true) {
    try {
      return Compute(call, request, model, work,
                     std::bind_front(&Reply<Response>::SendProgress, &reply));
    } catch (const FilterChanged&) {
      call.context.ThrowIfCancelled();
      call.fields = fields;
    }
  }
}

template <typename Response>
void SendSummary(const Reply<Response>& reply, const v1::FilterSummary& summary) {
  Response response;
  *response.mutable_summary() = summary;
  reply.Send(response);
}

template <typename Response>
void SendOutcome(const Reply<Response>& reply, const v1::FilterOutputs& outputs,
                 const Outcome& outcome, const Report& report, bool has_history = false) {
  const FilterEstimate& estimate = outcome.answer.estimate;
  if (outputs.mean()) reply.SendArray(&Response::mutable_mean, estimate.mean);
  if (outputs.variance()) reply.SendArray(&Response::mutable_variance, estimate.variance);
  if (outputs.innovations() || outputs.has_aggregates() || has_history) {
    reply.SendArray(&Response::mutable_times, estimate.times);
  }
  if (outputs.innovations()) {
    reply.SendArray(&Response::mutable_innovations, estimate.innovations, /*as_vector=*/false);
  }
  if (outputs.has_aggregates()) {
    reply.SendArray(&Response::mutable_totals, estimate.totals, /*as_vector=*/false);
    reply.SendArray(&Response::mutable_total_variances, estimate.total_variances,
                    /*as_vector=*/false);
  }
  SendSummary(reply, outcome.summary);
  reply.SendReport(report);
}

void SendHistory(const Reply<v1::RunFilterResponse>& reply, Index first, ConstMatrixRef means,
                 ConstMatrixRef variances) {
  using Response = v1::RunFilterResponse;
  const Index width = std::max<Index>(Index{wire::kChunkBytes} / (8 * means.rows()), 1);
  for (Index done = 0; done < means.cols(); done += width) {
    const Index count = std::min(width, means.cols() - done);
    reply.SendArray(&Response::mutable_means, means.middleCols(done, count), /*as_vector=*/false);
    if (variances.size() > 0) {
      reply.SendArray(&Response::mutable_variances, variances.middleCols(done, count),
                      /*as_vector=*/false);
    }
    Response response;
    response.set_block_start(first + done);
    reply.Send(response);
  }
}

v1::FilterSummary Create(Call& call, Job& job, const Inputs& inputs,
                         const v1::CreateFilterRequest& request) {
  FilterRegistry& filters = call.state.filters;
  const std::optional<FilterRecord> existing = filters.Find(call.user, request.name());
  const Prior prior = inputs.Model();
  const FilterInput input(prior, DecodeSetup(inputs.arrays(), request.setup()));
  HeldArrays arrays;
  const v1::CreateFilterRequest description = DescribeFilter(input, arrays);
  FilterRecord record = {request.name(), description.SerializeAsString()};
  record.route = call.route;
  record.version = VersionFor(description);
  TellRoute(call, existing ? *existing : record);
  if (existing) {
    if (existing->description != record.description) {
      throw Refusal(Refusal::Reason::kConflict,
                    fmt::format("name: '{}'; this user has a filter of that name with another "
                                "model or setup, so delete it or choose another name",
                                record.name));
    }
    const OpenFilter filter(call, job, *existing);
    filter.Compute({});
    filters.Sync();
    return filter.summary;
  }
  const FilterAnswer answer = RunFilter(job, prior, input.setup, {});
  record.summary = Summarize(input, answer, 0).SerializeAsString();
  return SummaryOf(call, Commit(call, job, *answer.state, {}, [&](std::string state) {
                     return filters.Create(call.user, record, arrays, std::move(state),
                                           job.context());
                   }));
}

void RequireNext(Index step, Index last) {
  if (step == last + 1) return;
  throw Refusal(
      Refusal::Reason::kConflict,
      fmt::format("step: {}; the filter is at step {}, so it must be {}{}", step, last, last + 1,
                  step >= 1 && step <= last ? ", or repeat the last request exactly" : ""));
}

Outcome Step(Call& call, Job& job, const Inputs& inputs, const v1::StepFilterRequest& request) {
  FilterRegistry& filters = call.state.filters;
  const OpenFilter filter(call, job, filters.Get(call.user, request.name()));
  TellRoute(call, filter.record);
  const Series series =
      DecodeSeries(inputs.arrays(), request.series(), request.survey(), request.schedule());
  const Index steps = filter.input().StepsOf(series).rows;
  RequireIn("series", steps > 0, "0 rows; it must have at least one step");
  const std::string digest = DigestOfSteps(job, filter.input(), series, request.step());
  const FilterOutputs outputs = DecodeOutputs(inputs.arrays(), request.outputs());
  const std::string aggregates = Sha256(request.outputs().aggregates().SerializeAsString());
  if (digest == filter.record.last_request) {
    filters.Sync();
    StepRecord last_steps;
    Outcome outcome = {filter.Compute({.outputs = outputs}, &last_steps), filter.summary};
    last_steps.Recall(steps, filter.input().StepsOf(series).columns, aggregates, outputs,
                      outcome.answer.estimate, job);
    return outcome;
  }
  RequireNext(request.step(), filter.summary.step());

  FilterAnswer answer = filter.Compute({.series = series, .outputs = outputs});
  FilterRecord next = filter.record;
  next.last_request = digest;
  next.summary =
      Summarize(filter.input(), answer, filter.summary.step() + steps).SerializeAsString();
  next = Commit(call, job, *answer.state, {answer.estimate, aggregates}, [&](std::string state) {
    return filters.Advance(call.user, next, std::move(state), call.context);
  });
  return {std::move(answer), SummaryOf(call, next)};
}

}  // namespace

void Serve(Call& call, const v1::RunFilterRequest& request,
           const Reply<v1::RunFilterResponse>& reply) {
  Outcome outcome;
  const Report report = Compute(call, request, reply, [&](Job& job, const Inputs& inputs) {
    const Prior prior = inputs.Model();
    const ArrayDecoder& arrays = inputs.arrays();
    const FilterSetup setup = DecodeSetup(arrays, request.setup());
    const Series series = DecodeSeries(arrays, request.series(), {}, request.schedule());
    FilterOutputs outputs = DecodeOutputs(arrays, request.outputs());
    if (request.has_history()) {
      outputs.history = request.history().smooth() ? History::kSmoothed : History::kFiltered;
      outputs.steps.assign(request.history().steps().begin(), request.history().steps().end());
      outputs.on_history = std::bind_front(SendHistory, std::cref(reply));
    }
    const FilterInput input(prior, setup, &series);
    outcome.answer = RunFilter(job, prior, setup, {.series = series, .outputs = outputs});
    outcome.summary = Summarize(input, outcome.answer, input.StepsOf(series).rows);
    outcome.answer.state.reset();
  });
  SendOutcome(reply, request.outputs(), outcome, report, request.has_history());
}

void Serve(Call& call, const v1::CreateFilterRequest& request,
           const Reply<v1::CreateFilterResponse>& reply) {
  v1::FilterSummary summary;
  const Report report = ComputeOnFilter(
      call, request, request.model(), reply,
      [&](Job& job, const Inputs& inputs) { summary = Create(call, job, inputs, request); });
  SendSummary(reply, summary);
  reply.SendReport(report);
}

void Serve(Call& call, const v1::StepFilterRequest& request,
           const Reply<v1::StepFilterResponse>& reply) {
  Outcome outcome;
  call.fields.emplace_back("step", request.step());
  const Report report =
      ComputeOnFilter(call, request, {}, reply, [&](Job& job, const Inputs& inputs) {
        outcome = Step(call, job, inputs, request);
        // A client that is slow to read must not keep what the state rests on from eviction.
        outcome.answer.state.reset();
      });
  SendOutcome(reply, request.outputs(), outcome, report);
}

void Serve(Call& call, const v1::ReadFilterRequest& request,
           const Reply<v1::ReadFilterResponse>& reply) {
  RequireIn("ahead", request.ahead() >= 0, "{}; it must be at least 0", request.ahead());
  Outcome outcome;
  const Report report =
      ComputeOnFilter(call, request, {}, reply, [&](Job& job, const Inputs& inputs) {
        const OpenFilter filter(call, job, call.state.filters.Get(call.user, request.name()));
        TellRoute(call, filter.record);
        const FilterOutputs outputs = DecodeOutputs(inputs.arrays(), request.outputs());
        outcome = {filter.Compute({.ahead = request.ahead(), .outputs = outputs}), filter.summary};
        outcome.answer.state.reset();
      });
  SendOutcome(reply, request.outputs(), outcome, report);
}

void Serve(Call& call, const v1::ListFiltersRequest& request,
           const Reply<v1::ListFiltersResponse>& reply) {
  const FilterRegistry& filters = call.state.filters;
  const std::string& name = request.name();
  const User* owner = OwnerOrAll(call.user, request.all_users());
  for (const FilterRecord& record :
       name.empty() ? filters.List(owner) : std::vector{filters.Get(call.user, name)}) {
    if (!name.empty()) TellRoute(call, record);
    v1::ListFiltersResponse response;
    *response.mutable_filter() = SummaryOf(call, record);
    response.mutable_filter()->set_owner(record.owner);
    reply.Send(response);
  }
}

void DeleteFilter(Call& call, const std::string& name, const std::string& owner) {
  LogName(call, "filter", name);
  call.state.filters.Delete(OwnerFor(call.user, owner), name, call.context);
}

}  // namespace hcov::server
