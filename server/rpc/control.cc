#include "server/rpc/control.h"

#include <grpcpp/support/status_code_enum.h>

#include "hcov/v1/job.pb.h"
#include "server/auth/refusal.h"
#include "server/rpc/guard.h"
#include "server/rpc/state.h"
#include "server/rpc/stream.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPollPeriod(50);
constexpr const char* kCutOff = "its server stopped before it was done; submit it again";

}  // namespace

void EncodeJob(const Call& call, const JobRecord& record, v1::JobSummary& summary) {
  summary.set_name(record.name);
  summary.set_owner(record.owner);
  summary.set_rpc(record.rpc);
  summary.set_age_seconds(std::max(0.0, SecondsSince1970() - record.submitted));
  summary.set_bytes(record.bytes());
  summary.set_durable(call.state.jobs.is_durable());
  summary.set_error(record.error);
  if (record.state == JobRecord::State::kRunning) {
    summary.set_state(v1::JOB_STATE_RUNNING);
    summary.set_seconds(summary.age_seconds());
  } else if (record.state == JobRecord::State::kEnded) {
    summary.set_state(record.status == grpc::OK ? v1::JOB_STATE_DONE : v1::JOB_STATE_FAILED);
    summary.set_seconds(record.ended - record.submitted);
  } else {
    summary.set_state(v1::JOB_STATE_CUT_OFF);
    summary.set_error(kCutOff);
  }
  if (record.owner != call.user.name) return;
  summary.set_request_digest(record.request_digest);
  summary.set_note(record.note);
}

void ListJobs(Call& call, const v1::ListJobsRequest& request) {
  const JobRegistry& jobs = call.state.jobs;
  const User* owner = OwnerOrAll(call.user, request.all_users());
  for (const JobRecord& record : request.name().empty()
                                     ? jobs.List(owner)
                                     : std::vector{jobs.Get(call.user, request.name())}) {
    v1::ListJobsResponse response;
    EncodeJob(call, record, *response.mutable_job());
    Reply<v1::ListJobsResponse>(call).Send(response);
  }
}

void WaitJob(Call& call, const std::string& name) {
  LogName(call, "job", name);
  const Reply<v1::WaitJobResponse> reply(call);
  JobRecord record = call.state.jobs.Get(call.user, name);
  for (std::pair<std::string, double> told; record.state == JobRecord::State::kRunning;
       record = call.state.jobs.Get(call.user, name)) {
    // Another server on the store may be the one that runs it.
    const std::shared_ptr<Task> task = call.state.tasks.Find(call.user.name, name);
    auto stage = task ? task->stage() : decltype(told)();
    if (stage.first.empty()) stage.first = "running";
    if (std::exchange(told, stage) != stage) reply.SendProgress(stage.first, stage.second);
    std::this_thread::sleep_for(kPollPeriod);
    call.context.ThrowIfCancelled();
  }
  if (record.state == JobRecord::State::kCutOff) {
    throw Failure(grpc::ABORTED, fmt::format("name: '{}'; the job was cut off: {}", name, kCutOff));
  }
  if (record.status != grpc::OK) throw Failure(static_cast<int>(record.status), record.error);
  ReplayJob(call, record, [&](std::string bytes) {
    v1::WaitJobResponse response;
    response.set_reply(std::move(bytes));
    reply.Send(response);
  });
}

void CancelJob(Call& call, const v1::CancelJobRequest& request) {
  LogName(call, "job", request.name());
  call.state.jobs.Delete(OwnerFor(call.user, request.owner()), request.name(), call.context);
}

void ListCalls(Call& call) {
  for (const auto& [task, bytes] : call.state.tasks.List(call.user)) {
    v1::ListCallsResponse response;
    v1::CallSummary& summary = *response.mutable_call();
    summary.set_id(task->id);
    summary.set_user(task->user);
    summary.set_rpc(task->rpc);
    summary.set_seconds(std::chrono::duration<double>(Task::Clock::now() - task->start).count());
    summary.set_bytes(bytes);
    summary.set_stage(task->stage().first);
    summary.set_peer(task->peer());
    Reply<v1::ListCallsResponse>(call).Send(response);
  }
}

void CancelCall(Call& call, const std::string& id) {
  CheckId("id", id);
  call.fields.emplace_back("call", id);
  if (call.state.tasks.Cancel(call.user, id)) return;
  throw Refusal(Refusal::Reason::kNotFound,
                fmt::format("id: {}; this user sees no such call in progress", id));
}

}  // namespace hcov::server
