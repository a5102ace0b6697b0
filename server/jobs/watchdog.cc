#include "server/jobs/watchdog.h"

#include <algorithm>
#include <chrono>
#include <new>
#include <utility>

#include "core/base/machine.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPeriod(10);
constexpr std::chrono::milliseconds kTendingPeriod(200);
// In periods over the limit: a stopped build has this long to let go before the next is stopped,
// and with no build left to stop, calls have this long.
constexpr int kPeriodsBetweenStops = 10;
constexpr int kPeriodsBeforeExhaustion = 50;
// Threads, buffers of the network and the allocator need this much under any budget.
constexpr std::size_t kLeastTarget = std::size_t{256} << 20;
constexpr std::size_t kLeastMargin = std::size_t{128} << 20;
constexpr std::size_t kRoomForHugePages = std::size_t{512} << 20;
constexpr std::chrono::seconds kTimeOfSmallPages(10);

}  // namespace

Watchdog::Watchdog(Cache& cache, bool shares_machine, std::function<void()> tend)
    : cache_(cache),
      shares_machine_(shares_machine),
      tend_(std::move(tend)),
      target_(std::min(ResidentMemory() + std::max(budget(), kLeastTarget),
                       MachineMemory() / 100 * 90)),
      limit_(std::min(target_ + std::max(budget() / 8, kLeastMargin), MachineMemory() / 100 * 93)),
      thread_([this] { Run(); }) {}

Watchdog::~Watchdog() {
  {
    const std::lock_guard lock(mutex_);
    done_ = true;
  }
  wake_.notify_one();
  thread_.join();
}

Watchdog::Watch::Watch(Watchdog& watchdog) : watchdog_(watchdog) {
  const std::lock_guard lock(watchdog_.mutex_);
  if (watchdog_.calls_++ == 0) watchdog_.wake_.notify_one();
}

Watchdog::Watch::~Watch() {
  const std::lock_guard lock(watchdog_.mutex_);
  --watchdog_.calls_;
}

void Watchdog::Run() {
  int periods_over = 0;
  int periods_helpless = 0;
  std::chrono::steady_clock::time_point tended;
  const auto is_needed = [this] { return done_ || calls_ > 0; };
  std::unique_lock lock(mutex_);
  while (!wake_.wait_for(lock, kPeriod, [this] { return done_; })) {
    if (calls_ == 0) {
      exhausted_ = false;
      periods_over = periods_helpless = 0;
      if (shares_machine_) {
        wake_.wait_for(lock, kTendingPeriod, is_needed);
      } else {
        wake_.wait(lock, is_needed);
      }
    }
    lock.unlock();
    try {
      if (const auto now = std::chrono::steady_clock::now(); now - tended >= kTendingPeriod) {
        tended = now;
        Tend();
      }
      if (Relieve() <= limit_) {
        periods_over = periods_helpless = 0;
      } else if (periods_over++ % kPeriodsBetweenStops == 0 && cache_.StopLargestBuild()) {
        periods_helpless = 0;
      } else if (++periods_helpless == kPeriodsBeforeExhaustion) {
        crowded_ = cache_.IsCrowded();
      }
      exhausted_ = periods_helpless > kPeriodsBeforeExhaustion;
    } catch (const std::bad_alloc&) {
      exhausted_ = true;
    }
    lock.lock();
  }
}

void Watchdog::Tend() {
  if (tend_) tend_();
  if (!shares_machine_) return;
  const std::size_t wanted = MachineMemory() / 8;
  if (AvailableMemory() >= wanted) return;
  ReleaseFreedMemory();
  cache_.Shed(wanted - std::min(wanted, AvailableMemory()));
  ReleaseFreedMemory();
}

// A small block makes all of its huge page resident, and no purge gets the rest back. Among many
// calls that adds up to hundreds of mebibytes, so near the target pages are small.
void Watchdog::ChoosePages(std::size_t resident) {
  const auto now = std::chrono::steady_clock::now();
  const CacheCounters counters = cache_.counters();
  if (std::max(resident, counters.entry_bytes + counters.reserved_bytes) + kRoomForHugePages >
      target_) {
    small_pages_until_ = now + kTimeOfSmallPages;
  }
  const bool allowed = now > small_pages_until_;
  if (std::exchange(has_huge_pages_, allowed) != allowed) AllowHugePages(allowed);
}

// Returns the resident bytes that are left.
std::size_t Watchdog::Relieve() {
  std::size_t resident = ResidentMemory();
  ChoosePages(resident);
  // Freed pages go early, as work can fill many new ones between two looks.
  if (resident <= target_ - target_ / 10) return resident;
  ReleaseFreedMemory();
  resident = ResidentMemory();
  if (resident <= target_) return resident;
  cache_.Shed(resident - target_);
  ReleaseFreedMemory();
  return ResidentMemory();
}

}  // namespace hcov::server
