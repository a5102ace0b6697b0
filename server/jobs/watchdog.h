#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>

#include "server/cache/cache.h"

namespace hcov::server {

/// Holds the process's resident memory near the cache's budget, since no estimate made beforehand
/// knows the ranks that compression will need. Over the budget it returns freed pages and evicts;
/// well over it, it stops the largest build, and as a last resort every call.
class Watchdog {
 public:
  explicit Watchdog(Cache& cache);
  Watchdog(const Watchdog&) = delete;
  Watchdog& operator=(const Watchdog&) = delete;
  ~Watchdog();

  std::size_t budget() const { return cache_.budget(); }
  /// The resident bytes beyond which work is stopped.
  std::size_t limit() const { return limit_; }
  /// Whether running calls must stop.
  bool is_exhausted() const { return exhausted_; }

  /// It sleeps except between these two, which nest.
  void BeginCall();
  void EndCall();

 private:
  void Watch();
  std::size_t Relieve();

  Cache& cache_;
  const std::size_t target_;
  const std::size_t limit_;
  std::atomic<bool> exhausted_ = false;

  std::mutex mutex_;
  std::condition_variable wake_;
  int calls_ = 0;
  bool done_ = false;
  std::thread thread_;
};

}  // namespace hcov::server
