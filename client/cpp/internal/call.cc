#include "client/cpp/internal/call.h"

#include <grpcpp/channel.h>
#include <grpcpp/impl/client_unary_call.h>
#include <grpcpp/impl/codegen/proto_utils.h>

#include <algorithm>
#include <cmath>
#include <condition_variable>
#include <mutex>
#include <random>
#include <sstream>
#include <utility>

#include "hcov/detail/client/error.h"
#include "hcov/v1/job.pb.h"
#include "proto/routing.h"
#include "proto/wire.h"

namespace hcov::client {
namespace {

constexpr std::chrono::milliseconds kCancelPollPeriod(20);
constexpr double kFirstContactSeconds = 2;
constexpr double kFirstPauseSeconds = 0.05;
constexpr double kLongestPauseSeconds = 2;
// Beyond this a deadline is as good as none, and could overflow the clock.
constexpr double kLongestTimeoutSeconds = 1e9;
// If this very request is what brings servers down, it must not do so for ever.
constexpr int kMostLostConnections = 4;

std::chrono::system_clock::time_point After(std::chrono::duration<double> time) {
  return std::chrono::system_clock::now() +
         std::chrono::duration_cast<std::chrono::system_clock::duration>(time);
}

// CANCELLED, unless the caller asked for it, comes from a server that is stopping.
bool IsTransient(const grpc::Status& status) {
  return status.error_code() == grpc::UNAVAILABLE || status.error_code() == grpc::CANCELLED;
}

// gRPC puts the cause last, behind the layers that passed it on.
std::string Cause(const std::string& message) {
  if (message.starts_with("empty address list")) {
    return "no connection can be set up, as when a TLS file is damaged or a key does not match";
  }
  constexpr std::string_view kMark = "last error: ";
  const std::size_t mark = message.find(kMark);
  if (mark == std::string::npos) return message;
  const std::size_t code_end = message.find(": ", mark + kMark.size());
  return code_end == std::string::npos ? message : message.substr(code_end + 2);
}

std::string InSeconds(double seconds) {
  std::ostringstream text;
  text << seconds << " s";
  return text.str();
}

}  // namespace

Call::Call(Link& link, const CallOptions& options, std::string route)
    : link_(link), options_(options), route_(std::move(route)), id_(wire::NewId()) {}

void Call::Run(const std::function<grpc::Status()>& attempt, Repeat repeat) {
  try {
    Retry(attempt, repeat);
  } catch (...) {
    if (is_at_work_ && TimeLeft() > Seconds(0)) StopWork();
    throw;
  }
}

// A server cannot tell a cancelled stream from a lost one. If this fails, it stops a while later.
void Call::StopWork() {
  grpc::ClientContext context;
  AddIdentity(context);
  context.set_deadline(After(std::chrono::seconds(1)));
  v1::CancelCallRequest request;
  request.set_id(id_);
  v1::CancelCallResponse response;
  const grpc::internal::RpcMethod method("/hcov.v1.HcovService/CancelCall",
                                         grpc::internal::RpcMethod::NORMAL_RPC);
  grpc::internal::BlockingUnaryCall(link_.channel.get(), method, &context, request, &response);
}

void Call::AddIdentity(grpc::ClientContext& context) const {
  const std::string& token = link_.options.token;
  if (!token.empty()) context.AddMetadata(wire::kTokenKey, wire::kTokenPrefix + token);
  if (!route_.empty()) context.AddMetadata(wire::kRouteKey, route_);
  context.AddMetadata(wire::kCallKey, id_);
}

void Call::Retry(const std::function<grpc::Status()>& attempt, Repeat repeat) {
  int lost_connections = 0;
  for (int failures = 0;; ++failures) {
    AwaitConnection();
    const grpc::Status status = attempt();
    if (status.ok()) return;
    if (IsCancelled()) throw Error(ErrorCode::kCancelled, "cancelled");
    if (std::exchange(has_joined_, false)) {
      lost_connections = failures = 0;
      waited_ = Seconds(0);
    }
    const bool may_repeat =
        IsLost(status) ? repeat == Repeat::kSafe && ++lost_connections < kMostLostConnections
                       : IsTransient(status);
    if (!may_repeat || PatienceLeft() <= Seconds(0)) Throw(status);
    Pause(failures);
  }
}

void Call::ShowProgress(std::string_view stage, double fraction) const {
  if (options_.on_progress) options_.on_progress(stage, fraction);
}

bool Call::IsConnected() const {
  if (link_.address.empty()) return true;
  if (link_.channel->GetState(/*try_to_connect=*/true) != GRPC_CHANNEL_READY) return false;
  link_.was_reached = true;
  return true;
}

// Behind a balancer the connection outlives a replica, whose death shows as an HTTP error, a reset
// stream or one without a status.
bool Call::IsLost(const grpc::Status& status) const {
  return !was_answered_ && (IsTransient(status) || status.error_code() == grpc::INTERNAL ||
                            status.error_code() == grpc::UNKNOWN);
}

Call::Seconds Call::TimeLeft() const {
  const double timeout = link_.options.timeout_seconds.value_or(kLongestTimeoutSeconds);
  return Seconds(std::min(timeout, kLongestTimeoutSeconds)) - (Clock::now() - start_);
}

Call::Seconds Call::PatienceLeft() const {
  const double allowance = link_.options.retry_seconds;
  return Seconds(link_.was_reached || link_.address.empty()
                     ? allowance
                     : std::min(allowance, kFirstContactSeconds)) -
         waited_;
}

void Call::WaitBriefly(Seconds most, const std::function<void(Seconds)>& wait) {
  if (IsCancelled()) throw Error(ErrorCode::kCancelled, "cancelled");
  if (TimeLeft() <= Seconds(0)) Throw({grpc::DEADLINE_EXCEEDED, ""});
  if (link_.was_reached) {
    ShowProgress("waiting for the server", waited_ / (waited_ + PatienceLeft()));
  }
  const Clock::time_point before = Clock::now();
  wait(std::min<Seconds>(most, kCancelPollPeriod));
  waited_ += Clock::now() - before;
}

// gRPC reconnects with a back-off of its own, but only while a thread waits on the channel. If
// patience runs out, the next RPC fails and tells why.
void Call::AwaitConnection() {
  while (!IsConnected() && PatienceLeft() > Seconds(0)) {
    WaitBriefly(PatienceLeft(),
                [&](Seconds time) { link_.channel->WaitForConnected(After(time)); });
  }
}

// Jitter keeps clients that were refused together from returning together.
void Call::Pause(int failures) {
  std::random_device random;
  const double longest = std::min(std::ldexp(kFirstPauseSeconds, failures), kLongestPauseSeconds);
  const Seconds pause(std::uniform_real_distribution(longest / 2, longest)(random));
  const Seconds end = waited_ + std::min(pause, PatienceLeft());
  while (waited_ < end) {
    WaitBriefly(end - waited_, [](Seconds time) { std::this_thread::sleep_for(time); });
  }
}

void Call::Throw(const grpc::Status& status) const {
  const std::string& message = status.error_message();
  const std::string server =
      link_.address.empty() ? "the server" : "the server at " + link_.address;
  switch (IsLost(status) ? grpc::UNAVAILABLE : status.error_code()) {
    case grpc::INVALID_ARGUMENT:
      throw Error(ErrorCode::kInvalidArgument, message);
    case grpc::OUT_OF_RANGE:
      throw Error(ErrorCode::kNumerical, message);
    case grpc::RESOURCE_EXHAUSTED:
      throw Error(ErrorCode::kResourceExhausted, message);
    case grpc::NOT_FOUND:
      throw Error(ErrorCode::kNotFound, message);
    case grpc::ABORTED:
      throw Error(ErrorCode::kConflict, message);
    case grpc::PERMISSION_DENIED:
      throw Error(ErrorCode::kPermissionDenied, "permission denied: " + message);
    case grpc::UNAUTHENTICATED:
      throw Error(ErrorCode::kUnauthenticated, server + " refused access: " + message);
    case grpc::DEADLINE_EXCEEDED:
      throw Error(ErrorCode::kDeadlineExceeded,
                  "no answer from " + server + " within the timeout of " +
                      InSeconds(link_.options.timeout_seconds.value_or(0)));
    case grpc::CANCELLED:
    case grpc::UNAVAILABLE:
      throw Error(ErrorCode::kUnavailable,
                  server + " is unavailable: " + Cause(message) +
                      (IsConnected() || link_.was_reached ? "" : "; " + link_.Advice()));
    case grpc::UNIMPLEMENTED:
      throw Error(ErrorCode::kInternal, server + " is too old for this call, or is no hcovd");
    default:
      throw Error(ErrorCode::kInternal, "the call failed with gRPC status " +
                                            std::to_string(status.error_code()) + ": " + message);
  }
}

Rpc::Rpc(Call& call) : call_(call) {
  const ClientOptions& options = call.link_.options;
  call.AddIdentity(context_);
  if (options.private_cache) context_.AddMetadata(wire::kCacheKey, wire::kPrivateCache);
  if (call.options_.on_plan) context_.AddMetadata(wire::kExplainKey, "1");
  if (options.timeout_seconds) context_.set_deadline(After(call.TimeLeft()));

  if (!call.options_.is_cancelled) return;
  if (call.IsCancelled()) throw Error(ErrorCode::kCancelled, "cancelled");
  watcher_ = std::jthread([this, &call](const std::stop_token& stop) {
    std::mutex mutex;
    std::unique_lock lock(mutex);
    std::condition_variable_any sleep;
    while (!sleep.wait_for(lock, stop, kCancelPollPeriod, [&] { return stop.stop_requested(); })) {
      if (call.IsCancelled()) context_.TryCancel();
    }
  });
}

grpc::Status Rpc::Ended(grpc::Status status) {
  call_.was_answered_ = !Trailer(wire::kAnsweredKey).empty();
  call_.has_joined_ = context_.GetServerInitialMetadata().contains(wire::kJoinedKey);
  return status;
}

std::string Rpc::Trailer(const char* key) const {
  const auto& trailers = context_.GetServerTrailingMetadata();
  const auto found = trailers.find(key);
  return found != trailers.end() ? std::string(found->second.data(), found->second.size()) : "";
}

}  // namespace hcov::client
