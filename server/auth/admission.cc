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

Admission::Ticket::Ticket(Admission& admission, const User& user)
    : admission_(admission), usage_(admission.Enter(user)) {}

Admission::Ticket::~Ticket() {
  const std::lock_guard lock(admission_.mutex_);
  --usage_.calls;
  if (--admission_.calls_ == 0) admission_.left_.notify_all();
}

Admission::Usage& Admission::Enter(const User& user) {
  const std::lock_guard lock(mutex_);
  if (draining_) TryLater("the server is stopping");

  const Quota& quota = user.quota;
  const double burst = std::max(1.0, quota.rate);
  const Clock::time_point now = Clock::now();
  Usage& usage = usage_.try_emplace(user.name, Usage{0, burst, now}).first->second;
  const std::chrono::duration<double> elapsed = now - usage.refilled;
  usage.allowance = std::min(burst, usage.allowance + quota.rate * elapsed.count());
  usage.refilled = now;

  if (usage.allowance < 1) {
    TryLater(fmt::format("rate: too many calls; this user's quota is {:g} a second", quota.rate));
  }
  if (usage.calls >= quota.calls) {
    TryLater(fmt::format("calls: too many at once; this user's quota is {}", quota.calls));
  }
  if (calls_ >= max_calls_) {
    TryLater(fmt::format("calls: too many at once; the server's limit is {}", max_calls_));
  }
  usage.allowance -= 1;
  ++usage.calls;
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
