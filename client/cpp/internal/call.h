#pragma once

#include <grpcpp/client_context.h>

#include <chrono>
#include <functional>
#include <string>
#include <thread>

#include "client/cpp/internal/link.h"
#include "client/cpp/internal/transport.h"

namespace hcov::client {

/// One call of the Client: all its RPCs, under one deadline and one allowance for waiting.
class Call {
 public:
  /// `route` is empty for none.
  Call(Link& link, const CallOptions& options, std::string route);

  /// Runs `attempt` until it succeeds, or fails in a way that waiting does not mend, which throws.
  void Run(const std::function<grpc::Status()>& attempt, Repeat repeat = Repeat::kSafe);

  /// Until the server has answered, it may be at work, and would go on for a retry.
  void NoteAtWork(bool is_at_work) { is_at_work_ = is_at_work; }
  bool was_answered() const { return was_answered_; }

  void ShowProgress(std::string_view stage, double fraction) const;

 private:
  friend class Rpc;
  using Clock = std::chrono::steady_clock;
  using Seconds = std::chrono::duration<double>;

  void Retry(const std::function<grpc::Status()>& attempt, Repeat repeat);
  void StopWork();
  void AddIdentity(grpc::ClientContext& context) const;
  bool IsCancelled() const { return options_.is_cancelled && options_.is_cancelled(); }
  bool IsConnected() const;
  bool IsLost(const grpc::Status& status) const;
  Seconds TimeLeft() const;
  Seconds PatienceLeft() const;
  /// Waits for a short while by means of `wait`, and counts that against the allowance.
  void WaitBriefly(Seconds most, const std::function<void(Seconds)>& wait);
  void AwaitConnection();
  void Pause(int failures);
  [[noreturn]] void Throw(const grpc::Status& status) const;

  Link& link_;
  const CallOptions& options_;
  const std::string route_;
  const std::string id_;
  bool is_at_work_ = false;
  bool has_joined_ = false;    ///< The last RPC found the work still going on.
  bool was_answered_ = false;  ///< The status of the last RPC is the server's own.
  Clock::time_point start_ = Clock::now();
  Seconds waited_{0};
};

/// The context of one RPC, with the call's metadata and deadline. It is cancelled when the caller
/// asks.
class Rpc {
 public:
  explicit Rpc(Call& call);

  grpc::ClientContext* context() { return &context_; }

  /// Tells the call whose status this is, and returns it.
  grpc::Status Ended(grpc::Status status);
  /// Once it has ended. Empty if there is none.
  std::string Trailer(const char* key) const;

 private:
  Call& call_;
  grpc::ClientContext context_;  ///< Its destructor cancels an RPC that an exception left running.
  std::jthread watcher_;
};

}  // namespace hcov::client
