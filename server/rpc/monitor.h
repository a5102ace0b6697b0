#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <string>
#include <thread>

#include "hcov/detail/context.h"
#include "server/jobs/watchdog.h"

namespace hcov::server {

/// Stands between a call's work and its client, on a thread of its own: the work only ever sets and
/// reads variables, so a client that stops reading cannot hold up a build that others share.
///
/// Its context also carries what the watchdog has to say: the memory that one build may take, and
/// whether calls must stop.
class Monitor {
 public:
  struct Client {
    std::function<bool()> is_gone;
    std::function<void(const std::string& stage, double fraction)> send_progress;
  };

  Monitor(Client client, Watchdog& watchdog);
  Monitor(const Monitor&) = delete;
  Monitor& operator=(const Monitor&) = delete;
  ~Monitor();

  const Context& context() const { return context_; }
  bool ran_out_of_memory() const { return out_of_memory_; }

 private:
  void Watch();

  const Client client_;
  Watchdog& watchdog_;
  Context context_;
  std::atomic<bool> gone_ = false;
  std::atomic<bool> out_of_memory_ = false;

  std::mutex mutex_;
  std::condition_variable wake_;
  bool done_ = false;
  bool unsent_ = false;
  std::string stage_;
  double fraction_ = 0;

  std::thread thread_;
};

}  // namespace hcov::server
