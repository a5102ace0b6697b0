#include "server/rpc/task.h"

#include <utility>

#include "core/base/error.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPollPeriod(20);
constexpr std::chrono::milliseconds kTimeToEnd(300);
// The client's clock started first, so it gives up a little before the server would.
constexpr std::chrono::milliseconds kTransit(100);

}  // namespace

struct Task::Line {
  explicit Line(Listener given) : listener(std::move(given)) {}

  const Listener listener;
  std::mutex writing;   ///< Progress comes from another thread than results.
  bool is_open = true;  ///< Under `writing`. The handler of a closed line has returned.
  std::atomic<int> waits = 0;
};

Task::Task(std::string call_id, std::string user_name, std::string rpc_name, Listener listener)
    : id(std::move(call_id)),
      user(std::move(user_name)),
      rpc(std::move(rpc_name)),
      first_(std::make_shared<Line>(std::move(listener))),
      line_(first_) {}

void Task::AllowJoining(std::function<bool(const Message&, bool)> is_same, Clock::duration linger,
                        std::function<bool()> may_linger) {
  const Lock lock(mutex_);
  is_same_ = std::move(is_same);
  linger_ = linger;
  may_linger_ = std::move(may_linger);
}

bool Task::Join(const Message& request, bool is_private, Listener listener,
                const std::function<void()>& on_joining) {
  const auto line = std::make_shared<Line>(std::move(listener));
  Lock writing(line->writing);
  Lock lock(mutex_);
  if (outcome_ || !is_same_ || Poll() || !is_same_(request, is_private)) return false;
  // The client has given the old connection up, though this side may not know yet.
  if (line_) line_->listener.hang_up();
  may_linger_();
  line_ = line;
  changed_.notify_all();
  lock.unlock();
  on_joining();
  writing.unlock();

  lock.lock();
  while (line_ == line && !outcome_) {
    Poll();
    changed_.wait_for(lock, kPollPeriod);
  }
  const std::optional<Failure> outcome = line_ == line ? outcome_ : std::nullopt;
  if (line_ == line) line_.reset();
  lock.unlock();
  writing.lock();
  line->is_open = false;
  if (!outcome) Fail(ErrorCode::kCancelled, "cancelled");
  if (outcome->code() != 0) throw Failure(*outcome);
  return true;
}

void Task::Lose() {
  deadline_ = line_->listener.deadline;
  line_.reset();
  const bool lingers = !outcome_ && may_linger_ && may_linger_();
  lingers_until_ = Clock::now() + (lingers ? linger_ : Clock::duration(0));
  changed_.notify_all();
}

bool Task::Poll() {
  if (line_ && line_->listener.is_gone()) Lose();
  if (!line_ && deadline_ <= std::chrono::system_clock::now() + kTransit) {
    StopLocked(Stop::kDeadline, "the call's deadline passed");
  }
  if (!line_ && Clock::now() >= lingers_until_) StopLocked(Stop::kClientGone, "cancelled");
  return stop_ != Stop::kNone;
}

bool Task::IsStopped() {
  const Lock lock(mutex_);
  return Poll();
}

void Task::StopFor(Stop reason, std::string message) {
  const Lock lock(mutex_);
  StopLocked(reason, std::move(message));
}

void Task::StopLocked(Stop reason, std::string message) {
  if (stop_ != Stop::kNone) return;
  stop_ = reason;
  stop_message_ = std::move(message);
  stopped_at_ = Clock::now();
  changed_.notify_all();
}

std::pair<Task::Stop, std::string> Task::why_stopped() const {
  const Lock lock(mutex_);
  return {stop_, stop_message_};
}

void Task::HangUp(bool unless_just_stopped) {
  const Lock lock(mutex_);
  if (unless_just_stopped && (stop_ == Stop::kNone || Clock::now() - stopped_at_ < kTimeToEnd))
    return;
  if (line_ && line_->waits > 0) line_->listener.hang_up();
}

void Task::SetStage(std::string stage, double fraction) {
  const Lock lock(mutex_);
  stage_ = std::move(stage);
  fraction_ = fraction;
}

std::pair<std::string, double> Task::stage() const {
  const Lock lock(mutex_);
  return {stage_, fraction_};
}

std::string Task::peer() const {
  const Lock lock(mutex_);
  return line_ ? line_->listener.peer : "";
}

bool Task::Use(const std::shared_ptr<Line>& line, const std::function<bool()>& operation) {
  ++line->waits;
  const std::shared_ptr<void> over(nullptr, [&](void*) { --line->waits; });
  return operation();
}

bool Task::WriteTo(const std::shared_ptr<Line>& line, const Message& message) {
  Lock lock(mutex_);
  if (!line || line != line_ || stop_ != Stop::kNone) return false;
  lock.unlock();
  const auto write = [&] {
    const Lock writing(line->writing);
    return line->is_open && line->listener.write(message);
  };
  if (Use(line, write)) return true;
  lock.lock();
  if (line == line_) Lose();
  return false;
}

bool Task::Tell(const Message& message) {
  Lock lock(mutex_);
  const std::shared_ptr<Line> line = line_;
  lock.unlock();
  return WriteTo(line, message);
}

bool Task::Write(const Message& message) { return WriteTo(first_, message); }

bool Task::Read(const std::function<bool()>& read) {
  if (why_stopped().first != Stop::kNone) Fail(ErrorCode::kCancelled, "cancelled");
  if (Use(first_, read)) return true;
  if (IsStopped()) Fail(ErrorCode::kCancelled, "cancelled");
  return false;
}

void Task::Deliver(const Results& results) {
  for (Lock lock(mutex_); stop_ == Stop::kNone; Poll()) {
    const std::shared_ptr<Line> line = line_;
    if (!line) {
      changed_.wait_for(lock, kPollPeriod);
      continue;
    }
    lock.unlock();
    const bool has_all = results([&](const Message& message) { return WriteTo(line, message); });
    lock.lock();
    if (!has_all || line != line_) continue;
    // A listener that joined from now on would get nothing.
    is_same_ = nullptr;
    return;
  }
  Fail(ErrorCode::kCancelled, "cancelled");
}

void Task::End(const Failure& outcome) {
  const Lock lock(mutex_);
  outcome_ = outcome;
  if (line_ == first_) line_.reset();
  changed_.notify_all();
}

}  // namespace hcov::server
