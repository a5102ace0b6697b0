#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <mutex>
#include <string>
#include <thread>

#include "core/base/context.h"

namespace hcov::server {

/// Stands between a call's work and its client, on a thread of its own: the work only ever sets and
/// reads variables, so a client that stops reading cannot hold up a build that others share.
///
/// It also stops the work if the process nears `memory_limit`, since no estimate made beforehand
/// knows the ranks that compression will need.
class Monitor {
 public:
  struct Client {
    std::function<bool()> is_gone;
    std::function<void(const std::string& stage, double fraction)> send_progress;
  };

  Monitor(Client client, std::size_t memory_limit);
  Monitor(const Monitor&) = delete;
  Monitor& operator=(const Monitor&) = delete;
  ~Monitor();

  const Context& context() const { return context_; }
  bool ran_out_of_memory() const { return out_of_memory_; }

 private:
  void Watch();

  const Client client_;
  const std::size_t memory_limit_;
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
