#include <google/protobuf/util/json_util.h>

#include <array>

#include "client/cpp/internal/transport.h"
#include "core/digest/sha256.h"
#include "hcov/detail/client/client.h"
#include "hcov/v1/array.pb.h"
#include "hcov/v1/job.pb.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

namespace pb = google::protobuf;

JobSummary Decode(const v1::JobSummary& job) {
  constexpr std::array kStates = {"other", "running", "done", "failed", "cut-off"};
  return {job.name(),        job.owner(),
          job.rpc(),         kStates[v1::JobState_IsValid(job.state()) ? job.state() : 0],
          job.age_seconds(), job.seconds(),
          job.bytes(),       job.durable(),
          job.error(),       job.note()};
}

v1::JobSummary Find(Link& link, const std::string& name) {
  if (name.empty()) throw Error(ErrorCode::kInvalidArgument, "name: empty; it must be a job's");
  return List<v1::ListJobsResponse>(link, {"ListJobs", Naming<v1::ListJobsRequest>(name)},
                                    [](const auto& item) { return item.job(); })
      .at(0);
}

void Replay(Link& link, const std::string& name, const CallOptions& call, Message& event,
            const std::function<void()>& on_start, const std::function<void()>& on_event) {
  v1::WaitJobResponse response;
  const auto request = Naming<v1::WaitJobRequest>(name);
  CallStreaming(link, {.rpc = "WaitJob", .message = request, .options = call}, response, on_start,
                [&] {
                  if (response.has_progress() && call.on_progress) {
                    call.on_progress(response.progress().stage(), response.progress().fraction());
                  }
                  if (!response.has_reply()) return;
                  if (!event.ParseFromString(response.reply()))
                    throw Error(ErrorCode::kInternal, "a job's reply is unreadable");
                  on_event();
                });
}

// The replies of any RPC, by the names of their fields.
class AnyResults {
 public:
  // NOLINTNEXTLINE(misc-no-recursion): an aggregate's chunk lies one message deeper.
  void Add(const pb::Message& event, const std::string& prefix = "") {
    std::vector<const pb::FieldDescriptor*> fields;
    event.GetReflection()->ListFields(event, &fields);
    for (const pb::FieldDescriptor* field : fields) {
      const std::string name = prefix + field->name();
      const pb::Message* content = field->message_type() != nullptr
                                       ? &event.GetReflection()->GetMessage(event, field)
                                       : nullptr;
      if (const auto* chunk = dynamic_cast<const v1::ArrayChunk*>(content)) {
        const bool is_history = name == "means" || name == "variances";
        arrays_[is_history ? name + "." + std::to_string(blocks_) : name].Add(*chunk);
      } else if (const auto* report = dynamic_cast<const v1::Report*>(content)) {
        result_.report = DecodeReport(*report);
      } else if (content != nullptr && name == "aggregate") {
        Add(*content, name + ".");
      } else {
        if (name == "block_start") ++blocks_;
        pb::util::JsonPrintOptions options;
        options.preserve_proto_field_names = true;
        std::string json;
        if (pb::util::MessageToJsonString(event, &json, options).ok()) others_ += "," + json;
      }
    }
  }

  JobResult Take() {
    for (auto& [name, array] : arrays_) result_.arrays[name] = array.Take();
    result_.summary = "[" + others_.erase(0, 1) + "]";
    return std::move(result_);
  }

 private:
  std::map<std::string, Assembler<Matrix>> arrays_;
  int blocks_ = 0;
  std::string others_;
  JobResult result_;
};

}  // namespace

void CallComputing(Link& link, const Invocation& invocation, Message& event,
                   const std::function<void()>& on_start, const std::function<void()>& on_event) {
  const CallOptions& call = invocation.options;
  if (!call.job.empty()) {
    const v1::JobSummary job = Find(link, call.job);
    if (job.rpc() != invocation.rpc ||
        job.request_digest() != Sha256(invocation.message.SerializeAsString())) {
      throw Error(ErrorCode::kConflict,
                  "job: '" + call.job + "' was submitted with other inputs than these");
    }
    return Replay(link, call.job, call, event, on_start, on_event);
  }
  if (!call.on_detached) return CallStreaming(link, invocation, event, on_start, on_event);
  auto request = Naming<v1::SubmitJobRequest>(wire::NewId());
  request.set_rpc(invocation.rpc);
  invocation.message.SerializeToString(request.mutable_request());
  request.set_note(call.job_note);
  Ask<v1::SubmitJobResponse>(link, {"SubmitJob", request, invocation.encoder, call});
  call.on_detached(request.name());
  throw Error(ErrorCode::kCancelled, "detached");
}

std::string Client::Detach(const std::function<void(const CallOptions&)>& call) const {
  std::string name;
  try {
    call({.on_detached = [&](const std::string& given) { name = given; }});
  } catch (const Error&) {
    if (name.empty()) throw;
  }
  if (!name.empty()) return name;
  throw Error(ErrorCode::kInvalidArgument, "detach: no computing call was made with its options");
}

std::vector<JobSummary> Client::ListJobs(bool all_users) const {
  v1::ListJobsRequest request;
  request.set_all_users(all_users);
  return List<v1::ListJobsResponse>(*link_, {"ListJobs", request},
                                    [](const auto& item) { return Decode(item.job()); });
}

JobSummary Client::FindJob(const std::string& name) const { return Decode(Find(*link_, name)); }

JobResult Client::WaitJob(const std::string& name, const CallOptions& call) const {
  const std::string type = "hcov.v1." + Find(*link_, name).rpc() + "Response";
  const pb::Descriptor* descriptor =
      pb::DescriptorPool::generated_pool()->FindMessageTypeByName(type);
  if (descriptor == nullptr)
    throw Error(ErrorCode::kInternal, "this client is too old for " + type);
  const std::unique_ptr<pb::Message> event(
      pb::MessageFactory::generated_factory()->GetPrototype(descriptor)->New());
  AnyResults results;
  Replay(*link_, name, call, *event, [&] { results = {}; }, [&] { results.Add(*event); });
  return results.Take();
}

void Client::CancelJob(const std::string& name, const std::string& owner) const {
  auto request = Naming<v1::CancelJobRequest>(name);
  request.set_owner(CheckedText("owner", owner));
  Ask<v1::CancelJobResponse>(*link_,
                             {.rpc = "CancelJob", .message = request, .repeat = Repeat::kUnsafe});
}

std::vector<CallSummary> Client::ListCalls() const {
  return List<v1::ListCallsResponse>(
      *link_, {"ListCalls", v1::ListCallsRequest()}, [](const auto& item) {
        const v1::CallSummary& call = item.call();
        return CallSummary{call.id(),    call.user(),  call.rpc(), call.seconds(),
                           call.bytes(), call.stage(), call.peer()};
      });
}

void Client::CancelCall(const std::string& id) const {
  v1::CancelCallRequest request;
  request.set_id(CheckedText("id", id));
  Ask<v1::CancelCallResponse>(*link_,
                              {.rpc = "CancelCall", .message = request, .repeat = Repeat::kUnsafe});
}

}  // namespace hcov::client
