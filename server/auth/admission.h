#pragma once

#include <chrono>
#include <condition_variable>
#include <map>
#include <mutex>
#include <string>

#include "server/auth/user.h"

namespace hcov::server {

/// Counts the calls in progress, and refuses at once those beyond a limit. Thread-safe.
class Admission {
  using Clock = std::chrono::steady_clock;

  struct Usage {
    int calls = 0;
    double allowance = 0;  ///< A token bucket: the calls that may start now.
    Clock::time_point refilled;
  };

 public:
  /// One call, for as long as this lives.
  class Ticket {
   public:
    /// Throws a Refusal.
    Ticket(Admission& admission, const User& user);
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

   private:
    Admission& admission_;
    Usage& usage_;
  };

  explicit Admission(int max_calls) : max_calls_(max_calls) {}

  int calls() const;
  /// Refuses all further calls. Returns whether those in progress ended within `grace`.
  bool Drain(std::chrono::milliseconds grace);

 private:
  Usage& Enter(const User& user);

  const int max_calls_;
  mutable std::mutex mutex_;
  std::condition_variable left_;
  std::map<std::string, Usage> usage_;
  int calls_ = 0;
  bool draining_ = false;
};

}  // namespace hcov::server
