#include "server/rpc/guard.h"

#include <google/protobuf/util/message_differencer.h>
#include <grpcpp/support/status_code_enum.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <chrono>
#include <cmath>
#include <new>
#include <utility>

#include "core/base/error.h"
#include "proto/wire.h"
#include "server/auth/refusal.h"
#include "server/rpc/decode_array.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

// A status travels in metadata, which clients limit to 8 KiB, at up to three bytes for one.
constexpr std::size_t kLongestMessage = 2000;
constexpr std::size_t kLongestLabel = 64;

// Messages quote the request, so they may be long and hold anything.
std::string Tidy(std::string message) {
  if (message.size() > kLongestMessage) {
    const auto character_start = [&](std::size_t position) {
      while (position > 0 && (message[position] & 0xC0) == 0x80) --position;
      return position;
    };
    // The field is at the start and the rule at the end.
    message = message.substr(0, character_start(kLongestMessage / 2)) + " ... " +
              message.substr(character_start(message.size() - kLongestMessage / 2));
  }
  std::replace_if(message.begin(), message.end(), [](unsigned char c) { return c < ' '; }, ' ');
  return message;
}

grpc::StatusCode ToStatusCode(ErrorCode code) {
  switch (code) {
    case ErrorCode::kInvalidArgument:
      return grpc::INVALID_ARGUMENT;
    case ErrorCode::kNumerical:
      return grpc::OUT_OF_RANGE;
    case ErrorCode::kResourceExhausted:
      return grpc::RESOURCE_EXHAUSTED;
    case ErrorCode::kCancelled:
      return grpc::CANCELLED;
    case ErrorCode::kDamaged:
      return grpc::DATA_LOSS;
  }
  return grpc::INTERNAL;
}

grpc::StatusCode ToStatusCode(Refusal::Reason reason) {
  switch (reason) {
    case Refusal::Reason::kUnauthenticated:
      return grpc::UNAUTHENTICATED;
    case Refusal::Reason::kPermissionDenied:
      return grpc::PERMISSION_DENIED;
    case Refusal::Reason::kNotFound:
      return grpc::NOT_FOUND;
    case Refusal::Reason::kConflict:
      return grpc::ABORTED;
    case Refusal::Reason::kTryLater:
      return grpc::UNAVAILABLE;
  }
  return grpc::INTERNAL;
}

// What only the operator may see goes to `log`.
Failure CurrentFailure(LogFields& log) {
  try {
    throw;
  } catch (const Failure& failure) {
    return failure;
  } catch (const Error& error) {
    return {ToStatusCode(error.code()), Tidy(error.what())};
  } catch (const Refusal& error) {
    return {ToStatusCode(error.reason()), Tidy(error.what())};
  } catch (const StoreError& error) {
    log.emplace_back("detail", std::string(error.what()));
    return {grpc::RESOURCE_EXHAUSTED, Tidy(error.cause())};
  } catch (const MissingUploads& error) {
    return {grpc::FAILED_PRECONDITION, Tidy(error.what())};
  } catch (const Busy& error) {
    return {grpc::UNAVAILABLE, Tidy(error.what())};
  } catch (const std::bad_alloc&) {
    return {grpc::RESOURCE_EXHAUSTED, "the server ran out of memory"};
  } catch (const std::exception& error) {
    return {grpc::INTERNAL, Tidy(error.what())};
  } catch (...) {
    return {grpc::INTERNAL, "unknown failure"};
  }
}

LogLevel LevelOf(int code) {
  if (code == grpc::OK) return LogLevel::kInfo;
  return code == grpc::INTERNAL || code == grpc::DATA_LOSS ? LogLevel::kError : LogLevel::kWarning;
}

const char* NameOf(int code) {
  constexpr std::array kNames = {"OK",
                                 "CANCELLED",
                                 "UNKNOWN",
                                 "INVALID_ARGUMENT",
                                 "DEADLINE_EXCEEDED",
                                 "NOT_FOUND",
                                 "ALREADY_EXISTS",
                                 "PERMISSION_DENIED",
                                 "RESOURCE_EXHAUSTED",
                                 "FAILED_PRECONDITION",
                                 "ABORTED",
                                 "OUT_OF_RANGE",
                                 "UNIMPLEMENTED",
                                 "INTERNAL",
                                 "UNAVAILABLE",
                                 "DATA_LOSS",
                                 "UNAUTHENTICATED"};
  return kNames.at(code);
}

bool WantsPrivacy(const Origin& origin) {
  const std::string& choice = origin.cache;
  Require(choice.empty() || choice == "shared" || choice == wire::kPrivateCache,
          "{}: '{}'; it must be shared or private", wire::kCacheKey, choice);
  return choice == wire::kPrivateCache;
}

bool WantsPlan(const Origin& origin) {
  constexpr std::array<std::string_view, 6> kPlanned = {
      "Matvec", "Solve", "Invert", "PosteriorVariance", "Krige", "Sample"};
  const std::string& rpc = origin.rpc;
  if (!origin.explains || rpc == "FindMissing" || rpc == "Upload" || rpc == "CancelCall")
    return false;
  RequireIn("explain", std::ranges::count(kPlanned, rpc) > 0,
            "asked of {}; only products, solves, inversions, krigings and draws have a plan", rpc);
  return true;
}

// Being a hint, a malformed one is dropped and not refused.
std::string RouteOf(const Origin& origin) {
  const bool is_plain =
      std::ranges::all_of(origin.route, [](char c) { return c > ' ' && c <= '~'; });
  return is_plain && origin.route.size() <= kLongestLabel ? origin.route : "";
}

// Checks the token again after each reload. For one thread at a time.
std::function<bool()> RevocationTest(const Authenticator& authenticator, const Origin& origin,
                                     int checked) {
  return [&authenticator, &origin, checked]() mutable {
    try {
      const int revision = authenticator.revision();
      if (std::exchange(checked, revision) != revision)
        authenticator.Identify(origin.token, origin.common_name);
      return false;
    } catch (const Refusal&) {
      return true;
    }
  };
}

// Clients retry after CANCELLED, so a cancellation that is meant to stand has another code.
Failure WhyStopped(const Failure& failure, Task& task) {
  task.IsStopped();
  const auto [reason, message] = task.why_stopped();
  if (reason == Task::Stop::kDeadline) return {grpc::DEADLINE_EXCEEDED, message};
  if (reason == Task::Stop::kRevoked) return {grpc::UNAUTHENTICATED, message};
  return reason == Task::Stop::kCancelled ? Failure(grpc::ABORTED, message) : failure;
}

void Account(const State& state, const Origin& origin, const User& user, const Failure& outcome,
             const LogFields& more, double seconds) {
  const char* status = NameOf(outcome.code());
  if (state.metrics) state.metrics->CountCall(origin.rpc, status, user.name, seconds);
  if (!state.options.log) return;
  LogFields fields = {{"rpc", origin.rpc},
                      {"user", user.name},
                      {"peer", origin.listener.peer},
                      {"status", status},
                      {"seconds", std::round(seconds * 1e6) / 1e6}};
  if (const std::string route = RouteOf(origin); !route.empty())
    fields.emplace_back("route", route);
  fields.insert(fields.end(), more.begin(), more.end());
  if (outcome.code() != grpc::OK) fields.emplace_back("error", std::string(outcome.what()));
  state.options.log(LevelOf(outcome.code()), FormatLogLine(LevelOf(outcome.code()), fields));
}

}  // namespace

void CheckId(std::string_view field, const std::string& id) {
  const auto is_allowed = [](unsigned char c) {
    return std::isalnum(c) != 0 || c == '-' || c == '_';
  };
  RequireIn(field, !id.empty() && id.size() <= kLongestLabel && std::ranges::all_of(id, is_allowed),
            "'{:.80}'; it must be 1 to {} letters, digits, hyphens and underscores", id,
            kLongestLabel);
}

CallEnd Guard(State& state, const Origin& origin, const std::function<void(Call&)>& body) {
  const auto start = std::chrono::steady_clock::now();
  User user;
  LogFields fields;
  CallEnd end;
  std::optional<Admission::Ticket> ticket;
  std::shared_ptr<Task> task;
  try {
    const int revision = state.authenticator.revision();
    user = state.authenticator.Identify(origin.token, origin.common_name);
    ticket.emplace(state.admission, user, origin.kind);
    user.is_private = WantsPrivacy(origin);
    if (!origin.id.empty()) CheckId(wire::kCallKey, origin.id);
    task = std::make_shared<Task>(origin.id.empty() ? wire::NewId() : origin.id, user.name,
                                  origin.rpc, origin.listener);
    const Watchdog::Watch watch(state.watchdog);
    Cache::Account account(state.cache, [&] {
      task->StopFor(Task::Stop::kClientGone, "its client stalled while others needed its memory");
      task->HangUp(/*unless_just_stopped=*/false);
    });
    std::optional<Tasks::Listing> listing;
    if (origin.kind != Admission::Kind::kControl) {
      listing.emplace(state.tasks,
                      Tasks::Member{task, RevocationTest(state.authenticator, origin, revision),
                                    [&] { return account.bytes(); }});
    }
    Call call = {state,
                 origin,
                 user,
                 *ticket,
                 *task,
                 account,
                 fields,
                 end.filter_route,
                 {.is_cancelled = [&] { return task->IsStopped(); }},
                 WantsPlan(origin),
                 RouteOf(origin)};
    // A retry compares its request with this one, which may not outlive `body`.
    const std::shared_ptr<void> closing(nullptr,
                                        [&](void*) { task->AllowJoining(nullptr, {}, nullptr); });
    body(call);
  } catch (const Answered&) {
    fields.emplace_back("plan", "only");
  } catch (...) {
    end.outcome = CurrentFailure(fields);
  }
  Failure logged = end.outcome;
  if (task && end.outcome.code() == grpc::CANCELLED) {
    end.outcome = WhyStopped(end.outcome, *task);
    const auto [reason, message] = task->why_stopped();
    if (reason != Task::Stop::kNone)
      logged = {reason == Task::Stop::kCancelled ? grpc::CANCELLED : end.outcome.code(), message};
  }
  ticket.reset();
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  Account(state, origin, user, logged, fields, elapsed.count());
  if (task) task->End(end.outcome);
  return end;
}

bool JoinOrAllowJoining(Call& call, const Message& request,
                        const std::function<void()>& on_joining) {
  const std::chrono::duration<double> linger(call.state.options.linger);
  if (call.origin.id.empty() || call.explains || linger.count() <= 0) return false;
  for (const std::shared_ptr<Task>& earlier : call.state.tasks.FindEarlier(call.task)) {
    const auto note = [&] {
      call.fields.emplace_back("joined", call.task.id);
      on_joining();
    };
    if (earlier->Join(request, call.user.is_private, call.origin.listener, note)) return true;
    earlier->StopFor(Task::Stop::kClientGone, "a retry has taken its place");
  }
  const auto is_same = [&call, &request](const Message& other, bool is_private) {
    return is_private == call.user.is_private &&
           google::protobuf::util::MessageDifferencer::Equals(request, other);
  };
  call.task.AllowJoining(is_same, std::chrono::duration_cast<Task::Clock::duration>(linger),
                         [&call] { return call.ticket.GoOnUnattended(); });
  return false;
}

}  // namespace hcov::server
