#pragma once

#include <condition_variable>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "core/base/parallel.h"
#include "hcov/detail/context.h"

namespace hcov::server {

struct SchedulerLimits {
  int running = kMostCallers;
  int running_per_user = 32;
  int waiting = 512;
  int waiting_per_user = 128;
};

struct SchedulerCounters {
  int running = 0;
  int waiting = 0;
};

/// Shares the one pool of threads between requests. Thread-safe.
///
/// A request is always worked on by its own thread, so it never waits for a long build to yield.
/// The pool's threads help one request of each user, in equal shares, before they help any other.
class Scheduler {
 public:
  explicit Scheduler(const SchedulerLimits& limits = {});
  ~Scheduler();

  /// Calls `work` on this thread, once the limits allow. A free place goes to the user with the
  /// fewest running requests. Throws Busy if the queue is full, and kCancelled if `context` says
  /// so.
  void Run(const std::string& user, const Context& context, const std::function<void()>& work);

  SchedulerCounters counters() const;

 private:
  struct Arena;
  struct User {
    int running = 0;
    int waiting = 0;
    bool has_favoured = false;  ///< One of the running requests has first call on the pool.
  };
  struct Ticket {
    User& user;
    bool admitted = false;
    bool favoured = false;
    std::condition_variable wake = {};
  };
  using Lock = std::unique_lock<std::mutex>;

  void AwaitTurn(Ticket& ticket, const Context& context, Lock& lock);
  void Admit();
  void Execute(bool favoured, const std::function<void()>& work, Lock& lock);

  const SchedulerLimits limits_;
  mutable std::mutex mutex_;
  std::map<std::string, User> users_;  ///< Those with a request running or waiting.
  std::list<Ticket*> queue_;           ///< Oldest first.
  int running_ = 0;
  std::map<bool, std::vector<std::unique_ptr<Arena>>> idle_arenas_;  ///< By whether favoured.
};

}  // namespace hcov::server
