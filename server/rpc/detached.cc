#include "server/rpc/detached.h"

#include <grpcpp/support/status_code_enum.h>

#include <future>

#include "core/base/error.h"
#include "core/digest/sha256.h"
#include "hcov/v1/job.pb.h"
#include "server/auth/refusal.h"
#include "server/rpc/decode_array.h"
#include "server/rpc/guard.h"
#include "server/rpc/state.h"
#include "server/store/bytes.h"

namespace hcov::server {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kLongestNote = 64 << 10;
// Long enough for most input to be checked, so that its faults are told at once.
constexpr auto kFirstMoments = 300ms;
constexpr auto kTimeBetweenLooks = 200ms;
// As a client would, a job that has had to give way starts again.
constexpr int kMostAttempts = 1000;

// One job, from its submission to its record of the end.
class Runner {
 public:
  Runner(const Call& call, const v1::SubmitJobRequest& submitted, std::string digest)
      : state_(call.state),
        user_(call.user),
        origin_(call.origin),
        record_{submitted.name(), submitted.rpc(), std::move(digest), submitted.note()},
        request_(Parse(submitted)),
        arrays_(
            std::in_place,
            [&](std::string_view field, const std::string& name) {
              return state_.uploads.Find(user_, field, name, call.context);
            },
            *request_) {
    state_.uploads.expected().Fulfil(user_.name, arrays_->held());
    origin_.rpc = record_.rpc;
    origin_.id = record_.name;
    origin_.kind = Admission::Kind::kUnattended;
    origin_.listener = {.is_gone = [this] { return WasDeleted(); }};
    origin_.listener.write = [this](const Message& reply) {
      make_room_(reply.ByteSizeLong());
      early_.push_back(reply.SerializeAsString());
      return true;
    };
  }

  /// Set once the job has a record, or has ended without one.
  std::promise<void> begun;
  std::promise<Failure> ended;

  void Run() {
    std::shared_ptr<const void> life;
    const Failure outcome =
        Guard(state_, origin_, [&](Call& call) {
          call.fields.emplace_back("job", record_.name);
          call.account.Add("request: with its inline arrays", request_->SpaceUsedLong());
          life = state_.jobs.Begin(user_, record_, call.context);
          has_record_ = true;
          begun.set_value();
          Work(call);
        }).outcome;
    request_.reset();
    arrays_.reset();
    // Cancelled means deleted, or that the server stops.
    if (has_record_ && outcome.code() != grpc::OK && outcome.code() != grpc::CANCELLED)
      KeepFailure(outcome);
    ended.set_value(outcome);
    if (!has_record_) begun.set_value();
  }

  bool has_record() const { return has_record_; }

 private:
  static std::unique_ptr<Message> Parse(const v1::SubmitJobRequest& submitted) {
    std::unique_ptr<Message> request = NewJobRequest(submitted.rpc());
    RequireIn("request", request->ParseFromString(submitted.request()),
              "it must be a serialized {}", request->GetTypeName());
    return request;
  }

  void Work(Call& call) {
    // Replies that come during the work, such as a filter's history, wait in memory.
    std::vector<std::unique_ptr<Cache::Reservation>> rooms;
    make_room_ = [&](std::size_t bytes) {
      rooms.emplace_back(new Cache::Reservation(
          state_.cache.Reserve("job: with its history", static_cast<double>(bytes), call.context)));
    };
    call.keep = [&](const Results& results) {
      state_.jobs.End(user_, record_, [&](Writer& writer) { Save(results, writer); }, call.context);
    };
    for (int attempt = 1;; ++attempt) {
      try {
        return ServeJob(call, *request_);
      } catch (const Busy&) {
        if (attempt == kMostAttempts || call.has_results) throw;
      }
      early_.clear();
      rooms.clear();
      call.account.SetWorking(false);
      std::this_thread::sleep_for(kTimeBetweenLooks);
      call.context.ThrowIfCancelled();
    }
  }

  // An empty text ends the replies.
  void Save(const Results& results, Writer& writer) const {
    for (const std::string& reply : early_) writer.WriteValues(reply);
    results([&](const Message& reply) {
      writer.WriteValues(reply.SerializeAsString());
      return true;
    });
    writer.WriteValues(std::string());
  }

  void KeepFailure(const Failure& outcome) {
    // These would make whoever collects it wait, or doubt their own token.
    const bool misleads =
        outcome.code() == grpc::UNAVAILABLE || outcome.code() == grpc::UNAUTHENTICATED;
    JobRecord record = record_;
    record.status = misleads ? grpc::ABORTED : outcome.code();
    record.error = outcome.what();
    const auto end = Task::Clock::now() + 10s;
    try {
      state_.jobs.End(user_, record, [](Writer&) {},
                      {.is_cancelled = [&] { return Task::Clock::now() > end; }});
    } catch (const std::exception& error) {
      LogMessage(state_.options, LogLevel::kWarning,
                 fmt::format("job {} will show as cut off; {}", record_.name, error.what()));
    }
  }

  // Any server on the store may delete it. A record that cannot be read now is no reason to stop.
  bool WasDeleted() {
    if (!has_record_ || Task::Clock::now() < next_look_) return false;
    next_look_ = Task::Clock::now() + kTimeBetweenLooks;
    try {
      const std::optional<JobRecord> current = state_.jobs.Find(user_, record_.name);
      return !current || current->revision != record_.revision;
    } catch (const Error&) {
      return false;
    }
  }

  State& state_;
  const User user_;
  Origin origin_;
  JobRecord record_;
  std::unique_ptr<Message> request_;
  std::optional<ArrayDecoder> arrays_;  ///< Holds its uploads, which nobody could send again.
  std::atomic<bool> has_record_ = false;
  Task::Clock::time_point next_look_;
  std::vector<std::string> early_;
  std::function<void(std::size_t)> make_room_;
};

}  // namespace

void JobThreads::Start(std::function<void()> work) {
  const std::lock_guard lock(mutex_);
  threads_.remove_if([](const Thread& thread) { return thread.is_over.load(); });
  Thread& added = threads_.emplace_back();
  added.thread = std::jthread([&added, work = std::move(work)]() mutable {
    std::exchange(work, nullptr)();
    added.is_over = true;
  });
}

JobRecord SubmitJob(Call& call, const v1::SubmitJobRequest& request) {
  JobRegistry& jobs = call.state.jobs;
  CheckId("name", request.name());
  RequireIn("note", request.note().size() <= kLongestNote, "{} bytes; the limit is {}",
            request.note().size(), kLongestNote);
  call.fields.emplace_back("job", request.name());
  std::string digest = Sha256(request.request());
  if (std::optional<JobRecord> existing = jobs.Find(call.user, request.name())) {
    if (existing->request_digest == digest && existing->rpc == request.rpc())
      return *std::move(existing);
    throw Refusal(
        Refusal::Reason::kConflict,
        fmt::format("name: '{}'; this user has another job of that name", request.name()));
  }
  auto runner = std::make_shared<Runner>(call, request, std::move(digest));
  const std::future<void> begun = runner->begun.get_future();
  std::future<Failure> ended = runner->ended.get_future();
  call.state.job_threads.Start([runner] { runner->Run(); });
  while (begun.wait_for(20ms) != std::future_status::ready) call.context.ThrowIfCancelled();
  if (ended.wait_for(kFirstMoments) == std::future_status::ready) {
    if (const Failure outcome = ended.get(); outcome.code() != grpc::OK) {
      if (runner->has_record()) jobs.Delete(call.user, request.name(), call.context);
      throw Failure(outcome);
    }
  }
  return jobs.Get(call.user, request.name());
}

void ReplayJob(const Call& call, const JobRecord& record,
               const std::function<void(std::string)>& send) {
  const auto read = [&](Reader& reader) {
    for (std::string reply = ReadText(reader); !reply.empty(); reply = ReadText(reader))
      send(std::move(reply));
  };
  call.state.jobs.ReadResults(call.user, record, read, call.context);
}

}  // namespace hcov::server
