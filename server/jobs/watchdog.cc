#include "server/jobs/watchdog.h"

#include <algorithm>
#include <chrono>
#include <new>

#include "core/base/machine.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPeriod(10);
// In periods over the limit: a stopped build has this long to let go before the next is stopped,
// and with no build left to stop, calls have this long.
constexpr int kPeriodsBetweenStops = 10;
constexpr int kPeriodsBeforeExhaustion = 50;
// Threads, buffers of the network and the allocator need this much under any budget.
constexpr std::size_t kLeastTarget = std::size_t{256} << 20;
constexpr std::size_t kLeastMargin = std::size_t{128} << 20;

}  // namespace

Watchdog::Watchdog(Cache& cache)
    : cache_(cache),
      target_(std::min(ResidentMemory() + std::max(budget(), kLeastTarget),
                       MachineMemory() / 100 * 90)),
      limit_(std::min(target_ + std::max(budget() / 8, kLeastMargin), MachineMemory() / 100 * 93)),
      thread_([this] { Watch(); }) {}

Watchdog::~Watchdog() {
  {
    const std::lock_guard lock(mutex_);
    done_ = true;
  }
  wake_.notify_one();
  thread_.join();
}

void Watchdog::BeginCall() {
  const std::lock_guard lock(mutex_);
  if (calls_++ == 0) wake_.notify_one();
}

void Watchdog::EndCall() {
  const std::lock_guard lock(mutex_);
  --calls_;
}

void Watchdog::Watch() {
  int periods_over = 0;
  int periods_helpless = 0;
  std::unique_lock lock(mutex_);
  while (!wake_.wait_for(lock, kPeriod, [this] { return done_; })) {
    if (calls_ == 0) {
      exhausted_ = false;
      periods_over = periods_helpless = 0;
      wake_.wait(lock, [this] { return done_ || calls_ > 0; });
    }
    lock.unlock();
    try {
      if (Relieve() <= limit_) {
        periods_over = periods_helpless = 0;
      } else if (periods_over++ % kPeriodsBetweenStops == 0 && cache_.StopLargestBuild()) {
        periods_helpless = 0;
      } else {
        ++periods_helpless;
      }
      exhausted_ = periods_helpless > kPeriodsBeforeExhaustion;
    } catch (const std::bad_alloc&) {
      exhausted_ = true;
    }
    lock.lock();
  }
}

// Returns the resident bytes that are left.
std::size_t Watchdog::Relieve() {
  std::size_t resident = ResidentMemory();
  if (resident <= target_) return resident;
  ReleaseFreedMemory();
  resident = ResidentMemory();
  if (resident <= target_) return resident;
  cache_.Shed(resident - target_);
  ReleaseFreedMemory();
  return ResidentMemory();
}

}  // namespace hcov::server
