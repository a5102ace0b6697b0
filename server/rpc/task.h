#pragma once

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <string>

namespace google::protobuf {
class Message;
}

namespace hcov::server {

using Message = google::protobuf::Message;
/// Returns false once the client has gone.
using ReplyWriter = std::function<bool(const Message&)>;
/// Writes all the results of a call, from the first on, and says whether it could.
using Results = std::function<bool(const ReplyWriter&)>;

/// Ends a call with one of gRPC's codes.
class Failure : public std::runtime_error {
 public:
  Failure(int code, const std::string& message) : std::runtime_error(message), code_(code) {}
  int code() const { return code_; }

 private:
  int code_;
};

/// A client's end of a call.
struct Listener {
  std::string peer = {};
  ReplyWriter write = [](const Message&) { return true; };
  std::function<bool()> is_gone = [] { return false; };
  /// Breaks off a read or a write that waits for the client.
  std::function<void()> hang_up = [] {};
  std::chrono::system_clock::time_point deadline = std::chrono::system_clock::time_point::max();
};

/// The work of a call, which may outlast its first listener and get another. Thread-safe.
class Task {
 public:
  using Clock = std::chrono::steady_clock;
  enum class Stop : std::uint8_t { kNone, kClientGone, kDeadline, kRevoked, kCancelled };

  Task(std::string call_id, std::string user_name, std::string rpc_name, Listener listener);

  const std::string id;
  const std::string user;
  const std::string rpc;
  const Clock::time_point start = Clock::now();

  /// From now on the work goes on for `linger` without a listener, if `may_linger` says so then,
  /// and a retry that `is_same` may join it.
  void AllowJoining(std::function<bool(const Message&, bool is_private)> is_same,
                    Clock::duration linger, std::function<bool()> may_linger);
  /// Listens in place of whoever does, until the task ends or this listener goes, and then throws
  /// the task's failure if any. False if the task is another, or over. Calls `on_joining` first.
  bool Join(const Message& request, bool is_private, Listener listener,
            const std::function<void()>& on_joining);

  /// Looks whether the listener is still there.
  bool IsStopped();
  /// The first reason stands.
  void StopFor(Stop reason, std::string message = "cancelled");
  std::pair<Stop, std::string> why_stopped() const;
  /// Only if the task waits for its listener. With `unless_just_stopped`, only once it has had a
  /// moment to end with a proper status.
  void HangUp(bool unless_just_stopped);

  void SetStage(std::string stage, double fraction);
  std::pair<std::string, double> stage() const;
  /// Empty without a listener.
  std::string peer() const;

  /// To whoever listens now.
  bool Tell(const Message& message);
  /// To the first listener alone, since a later one would get only a part.
  bool Write(const Message& message);
  /// Runs a read from the first listener.
  bool Read(const std::function<bool()>& read);
  /// Until one listener has had them all. Throws kCancelled if the task stops first.
  void Deliver(const Results& results);
  /// Tells the listener that joined, if any. Code 0 is success.
  void End(const Failure& outcome);

 private:
  struct Line;
  using Lock = std::unique_lock<std::mutex>;

  static bool Use(const std::shared_ptr<Line>& line, const std::function<bool()>& operation);
  bool WriteTo(const std::shared_ptr<Line>& line, const Message& message);
  bool Poll();
  void Lose();
  void StopLocked(Stop reason, std::string message);

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  const std::shared_ptr<Line> first_;
  std::shared_ptr<Line> line_;  ///< Null without a listener.
  std::function<bool(const Message&, bool)> is_same_;
  std::function<bool()> may_linger_;
  Clock::duration linger_ = {};
  Clock::time_point lingers_until_;
  std::chrono::system_clock::time_point deadline_;  ///< Of the last listener.
  Stop stop_ = Stop::kNone;
  std::string stop_message_;
  Clock::time_point stopped_at_;
  std::optional<Failure> outcome_;
  std::string stage_;
  double fraction_ = 0;
};

}  // namespace hcov::server
