#include "server/rpc/compute.h"

#include <cmath>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/digest/sha256.h"
#include "hcov/detail/jobs.h"
#include "hcov/v1/model.pb.h"
#include "server/cache/memory.h"
#include "server/rpc/decode.h"
#include "server/rpc/entries.h"
#include "server/rpc/monitor.h"
#include "server/rpc/published.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

v1::Model Resolve(const Publication& publication, const v1::Model& request) {
  RequireIn("name", !DescribesMatrix(request),
            "'{}' given with a geometry, kernel, covariance, scale or time; it takes their place",
            request.name());
  v1::Model model;
  DecodePublication(publication, model);
  model.set_method(request.method());
  if (request.has_tolerance()) model.set_tolerance(request.tolerance());
  return model;
}

}  // namespace

struct Inputs::Published {
  Published(State& state, const v1::Model& request, const Context& context)
      : publication(state.catalog.Get(request.name())),
        model(Resolve(publication, request)),
        arrays(
            [&](std::string_view field, const std::string& digest) {
              SharedBytes bytes = state.uploads.Load(digest, context);
              if (bytes) return bytes;
              // Not MissingUploads, which would show the digest.
              FailIn("name", ErrorCode::kDamaged,
                     "'{}'; the store has lost its {}, so {} must publish it again",
                     publication.name, field, publication.owner);
            },
            model) {}

  const Publication publication;
  const v1::Model model;
  const ArrayDecoder arrays;
};

Inputs::Inputs(const Call& call, const google::protobuf::Message& request, const v1::Model& model,
               const Context& context)
    : model_(model),
      arrays_(
          [&](std::string_view field, const std::string& digest) {
            return call.state.uploads.Find(call.user, field, digest, context);
          },
          request) {
  arrays_.find_published = [this, &call, &context](const v1::Model& named) {
    const Published& found =
        *published_.emplace_back(std::make_unique<Published>(call.state, named, context));
    Prior prior = DecodeModel(found.arrays, found.model);
    if (named.fitted_size() == 0) return prior;
    std::vector<FittedTerm> terms;
    for (const v1::FittedTerm& term : named.fitted()) {
      const Index values = term.coregionalization_size();
      const auto order = static_cast<Index>(std::sqrt(static_cast<double>(values)));
      RequireIn("fitted", order * order == values,
                "{} values between variables; they must fill a square", values);
      terms.push_back({term.kernel(), term.time_kernel(), term.multiple(),
                       Eigen::Map<const RowMatrix>(term.coregionalization().data(), order, order)});
    }
    return Refitted(prior, terms);
  };
}

Inputs::~Inputs() = default;

Prior Inputs::Model() const { return DecodeModel(arrays_, model_); }

Key Inputs::KeyOf(const Message& request) const {
  Key key = MakeKey("request", request.GetTypeName(), Sha256(request.SerializeAsString()));
  for (const auto& found : published_) key = MakeKey("with", key, found->publication.description);
  return key;
}

Report Schedule(Call& call, const google::protobuf::Message& request, const v1::Model& model,
                const Computation& work, const ProgressSender& send_progress) {
  State& state = call.state;
  const auto tell = [&](const std::string& stage, double fraction) {
    call.task.SetStage(stage, fraction);
    send_progress(stage, fraction);
  };
  const Monitor monitor({.is_gone = call.context.is_cancelled, .send_progress = tell},
                        state.watchdog);
  const Context& context = monitor.context();
  Report report;
  try {
    state.scheduler.Run(call.user.name, context, [&] {
      const Inputs inputs(call, request, model, context);
      // A request that was expected has yielded before its uploads.
      if (!state.uploads.expected().Fulfil(call.user.name, inputs.arrays().held()))
        state.cache.YieldToOlderWork(context);
      call.account.SetWorking(true);
      Job job(state.cache, state.store.get(), context, RequesterOf(call));
      if (call.explains) job.ExplainOnly();
      work(job, inputs);
      report = job.report();
    });
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kCancelled || !monitor.ran_out_of_memory()) throw;
    if (state.watchdog.was_crowded())
      throw Busy("the server ran short of memory beside other work; try again later");
    Fail(ErrorCode::kResourceExhausted,
         "the server's memory passed {}; loosen the tolerance or use fewer unknowns",
         FormatBytes(static_cast<double>(state.watchdog.limit())));
  }
  return report;
}

Report Compute(Call& call, const google::protobuf::Message& request, const v1::Model& model,
               const Computation& work, const ProgressSender& send_progress) {
  if (!model.name().empty()) LogName(call, "model", model.name());
  Report report = Schedule(call, request, model, work, send_progress);
  call.has_results = true;
  const std::string_view outcome = CacheOutcomeName(report.cache);
  if (call.state.metrics) call.state.metrics->CountAnswer(outcome);
  call.fields.insert(call.fields.end(), {{"method", std::string(MethodName(report.method))},
                                         {"cache", std::string(outcome)},
                                         {"bytes", static_cast<std::int64_t>(report.bytes)},
                                         {"error_estimate", report.error_estimate}});
  return report;
}

}  // namespace hcov::server
