#pragma once

#include <chrono>
#include <condition_variable>
#include <cstdint>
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
    int unattended = 0;
    double allowance = 0;  ///< A token bucket: the calls that may start now.
    Clock::time_point refilled;
  };

 public:
  enum class Kind : std::uint8_t {
    kCall,
    kUnattended,  ///< Work without a client, of which a user may have as much again.
    kControl      ///< It shows or ends other calls, so their number must not shut it out.
  };

  /// One call, for as long as this lives.
  class Ticket {
   public:
    /// Throws a Refusal.
    Ticket(Admission& admission, const User& user, Kind kind = Kind::kCall);
    Ticket(const Ticket&) = delete;
    Ticket& operator=(const Ticket&) = delete;
    ~Ticket();

    /// The client has gone, and needs the call's place to return. False if the user has too much
    /// such work already.
    bool GoOnUnattended();

   private:
    Admission& admission_;
    Usage& usage_;
    const int quota_;
    Kind kind_;
  };

  explicit Admission(int max_calls) : max_calls_(max_calls) {}

  int calls() const;
  /// Refuses all further calls. Returns whether those in progress ended within `grace`.
  bool Drain(std::chrono::milliseconds grace);

 private:
  Usage& Enter(const User& user, Kind kind);

  const int max_calls_;
  mutable std::mutex mutex_;
  std::condition_variable left_;
  std::map<std::string, Usage> usage_;
  int calls_ = 0;
  bool draining_ = false;
};

}  // namespace hcov::server
