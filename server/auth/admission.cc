#include "server/auth/admission.h"

#include <fmt/core.h>

#include <algorithm>

#include "server/auth/refusal.h"

namespace hcov::server {
namespace {

[[noreturn]] void TryLater(const std::string& why) {
  throw Refusal(Refusal::Reason::kTryLater, why);
}

}  // namespace

Admission::Ticket::Ticket(Admission& admission, const User& user, Kind kind)
    : admission_(admission),
      usage_(admission.Enter(user, kind)),
      quota_(user.quota.calls),
      kind_(kind) {}

Admission::Ticket::~Ticket() {
  const std::lock_guard lock(admission_.mutex_);
  if (kind_ == Kind::kCall) --usage_.calls;
  if (kind_ == Kind::kUnattended) --usage_.unattended;
  if (--admission_.calls_ == 0) admission_.left_.notify_all();
}

bool Admission::Ticket::GoOnUnattended() {
  const std::lock_guard lock(admission_.mutex_);
  if (kind_ == Kind::kCall && usage_.unattended < quota_) {
    --usage_.calls;
    ++usage_.unattended;
    kind_ = Kind::kUnattended;
  }
  return kind_ == Kind::kUnattended;
}

Admission::Usage& Admission::Enter(const User& user, Kind kind) {
  const std::lock_guard lock(mutex_);
  if (draining_) TryLater("the server is stopping");

  const Quota& quota = user.quota;
  const double burst = std::max(1.0, quota.rate);
  const Clock::time_point now = Clock::now();
  Usage& usage = usage_.try_emplace(user.name, Usage{0, 0, burst, now}).first->second;
  const std::chrono::duration<double> elapsed = now - usage.refilled;
  usage.allowance = std::min(burst, usage.allowance + quota.rate * elapsed.count());
  usage.refilled = now;

  // The call that submitted unattended work has paid for it.
  if (kind != Kind::kUnattended && usage.allowance < 1) {
    TryLater(fmt::format("rate: too many calls; this user's quota is {:g} a second", quota.rate));
  }
  if (kind != Kind::kControl) {
    int& count = kind == Kind::kCall ? usage.calls : usage.unattended;
    if (count >= quota.calls) {
      TryLater(fmt::format("{}: too many at once; this user's quota is {}",
                           kind == Kind::kCall ? "calls" : "jobs", quota.calls));
    }
    if (calls_ >= max_calls_) {
      TryLater(fmt::format("calls: too many at once; the server's limit is {}", max_calls_));
    }
    ++count;
  }
  if (kind != Kind::kUnattended) usage.allowance -= 1;
  ++calls_;
  return usage;
}

int Admission::calls() const {
  const std::lock_guard lock(mutex_);
  return calls_;
}

bool Admission::Drain(std::chrono::milliseconds grace) {
  std::unique_lock lock(mutex_);
  draining_ = true;
  return left_.wait_for(lock, grace, [this] { return calls_ == 0; });
}

}  // namespace hcov::server
