#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "server/cache/cache.h"

namespace hcov::server {

/// Holds the process's resident memory near the cache's budget, since no estimate made beforehand
/// knows the ranks that compression will need. Over the budget it returns freed pages and evicts;
/// well over it, it stops the largest build, and as a last resort every call.
class Watchdog {
 public:
  /// If it `shares_machine`, it also evicts whenever the machine runs short, even between calls.
  /// It calls `tend` some times a second while there are calls.
  explicit Watchdog(Cache& cache, bool shares_machine = false,
                    std::function<void()> tend = nullptr);
  Watchdog(const Watchdog&) = delete;
  Watchdog& operator=(const Watchdog&) = delete;
  ~Watchdog();

  std::size_t budget() const { return cache_.budget(); }
  /// The resident bytes beyond which work is stopped.
  std::size_t limit() const { return limit_; }
  /// Whether running calls must stop.
  bool is_exhausted() const { return exhausted_; }
  /// Whether several calls held much memory when they were told to.
  bool was_crowded() const { return crowded_; }

  /// It sleeps unless one of these lives.
  class [[nodiscard]] Watch {
   public:
    explicit Watch(Watchdog& watchdog);
    Watch(const Watch&) = delete;
    Watch& operator=(const Watch&) = delete;
    ~Watch();

   private:
    Watchdog& watchdog_;
  };

 private:
  void Run();
  void Tend();
  void ChoosePages(std::size_t resident);
  std::size_t Relieve();

  Cache& cache_;
  const bool shares_machine_;
  const std::function<void()> tend_;
  const std::size_t target_;
  const std::size_t limit_;
  std::atomic<bool> exhausted_ = false;
  std::atomic<bool> crowded_ = false;
  bool has_huge_pages_ = true;
  std::chrono::steady_clock::time_point small_pages_until_;

  std::mutex mutex_;
  std::condition_variable wake_;
  int calls_ = 0;
  bool done_ = false;
  std::thread thread_;
};

}  // namespace hcov::server
