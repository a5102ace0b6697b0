#include "server/rpc/guard.h"

#include <grpc/grpc_security_constants.h>
#include <grpcpp/server_context.h>

#include <algorithm>
#include <array>
#include <atomic>
#include <chrono>
#include <cmath>
#include <new>

#include "core/base/error.h"
#include "proto/routing.h"
#include "proto/wire.h"
#include "server/auth/refusal.h"
#include "server/rpc/decode_array.h"
#include "server/rpc/state.h"

namespace hcov::server {
namespace {

// A status travels in metadata, which clients limit to 8 KiB, at up to three bytes for one.
constexpr std::size_t kLongestMessage = 2000;
constexpr std::size_t kLongestRoute = 64;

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
grpc::Status CurrentFailure(LogFields& log) {
  try {
    throw;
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

LogLevel LevelOf(const grpc::Status& status) {
  if (status.ok()) return LogLevel::kInfo;
  const bool ours = status.error_code() == grpc::INTERNAL || status.error_code() == grpc::DATA_LOSS;
  return ours ? LogLevel::kError : LogLevel::kWarning;
}

const char* NameOf(grpc::StatusCode code) {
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

std::string_view Metadata(const grpc::ServerContext& origin, const char* key) {
  const auto found = origin.client_metadata().find(key);
  if (found == origin.client_metadata().end()) return {};
  return {found->second.data(), found->second.size()};
}

// Of the client's certificate, which gRPC has verified.
std::string CommonName(const grpc::ServerContext& origin) {
  const auto identity = origin.auth_context();
  if (!identity) return {};
  const auto names = identity->FindPropertyValues(GRPC_X509_CN_PROPERTY_NAME);
  return names.size() == 1 ? std::string(names[0].data(), names[0].size()) : "";
}

bool WantsPrivacy(const grpc::ServerContext& origin) {
  const std::string_view choice = Metadata(origin, wire::kCacheKey);
  Require(choice.empty() || choice == "shared" || choice == wire::kPrivateCache,
          "{}: '{}'; it must be shared or private", wire::kCacheKey, choice);
  return choice == wire::kPrivateCache;
}

bool WantsPlan(const grpc::ServerContext& origin, std::string_view rpc) {
  constexpr std::array<std::string_view, 6> kPlanned = {
      "Matvec", "Solve", "Invert", "PosteriorVariance", "Krige", "Sample"};
  if (Metadata(origin, wire::kExplainKey).empty() || rpc == "FindMissing" || rpc == "Upload")
    return false;
  RequireIn("explain", std::ranges::count(kPlanned, rpc) > 0,
            "asked of {}; only products, solves, inversions, krigings and draws have a plan", rpc);
  return true;
}

// Being a hint, a malformed one is dropped and not refused.
std::string RouteOf(const grpc::ServerContext& origin) {
  const std::string_view route = Metadata(origin, wire::kRouteKey);
  const bool is_plain = std::ranges::all_of(route, [](char c) { return c > ' ' && c <= '~'; });
  return is_plain && route.size() <= kLongestRoute ? std::string(route) : "";
}

// A call's token, which is checked again after each reload. Thread-safe.
class Credentials {
 public:
  Credentials(const State& state, const grpc::ServerContext& origin)
      : authenticator_(state.authenticator),
        token_(Metadata(origin, wire::kTokenKey)),
        common_name_(state.options.tls_client_ca.empty() ? "" : CommonName(origin)),
        checked_(authenticator_.revision()) {}

  User Identify() const { return authenticator_.Identify(token_, common_name_); }

  bool IsRevoked() {
    const int revision = authenticator_.revision();
    try {
      if (checked_ != revision && checked_.exchange(revision) != revision) Identify();
    } catch (const Refusal&) {
      is_revoked_ = true;
    }
    return is_revoked_;
  }

 private:
  const Authenticator& authenticator_;
  const std::string_view token_;
  const std::string common_name_;
  std::atomic<int> checked_;
  std::atomic<bool> is_revoked_ = false;
};

grpc::Status WhyCancelled(const grpc::Status& status, const grpc::ServerContext& origin,
                          Credentials& credentials) {
  // The client's clock started first, so it gives up a little before the server would.
  constexpr std::chrono::milliseconds kTransit(100);
  if (credentials.IsRevoked()) return {grpc::UNAUTHENTICATED, "token: revoked during the call"};
  if (origin.deadline() > std::chrono::system_clock::now() + kTransit) return status;
  return {grpc::DEADLINE_EXCEEDED, "the call's deadline passed"};
}

void Account(const Call& call, std::string_view rpc, const grpc::ServerContext& origin,
             const grpc::Status& status, double seconds) {
  const State& state = call.state;
  const char* outcome = NameOf(status.error_code());
  if (state.metrics) state.metrics->CountCall(rpc, outcome, call.user.name, seconds);
  if (!state.options.log) return;
  LogFields fields = {{"rpc", std::string(rpc)},
                      {"user", call.user.name},
                      {"peer", origin.peer()},
                      {"status", outcome},
                      {"seconds", std::round(seconds * 1e6) / 1e6}};
  if (!call.route.empty()) fields.emplace_back("route", call.route);
  fields.insert(fields.end(), call.fields.begin(), call.fields.end());
  if (!status.ok()) fields.emplace_back("error", status.error_message());
  state.options.log(LevelOf(status), FormatLogLine(LevelOf(status), fields));
}

}  // namespace

grpc::Status Guard(State& state, std::string_view rpc, grpc::ServerContext& origin,
                   const std::function<void(Call&)>& body) {
  const auto start = std::chrono::steady_clock::now();
  Credentials credentials(state, origin);
  Call call = {state,
               {.is_cancelled = [&] { return origin.IsCancelled() || credentials.IsRevoked(); }}};
  grpc::Status status;
  try {
    call.route = RouteOf(origin);
    call.user = credentials.Identify();
    const Admission::Ticket ticket(state.admission, call.user);
    call.is_private = WantsPrivacy(origin);
    call.explains = WantsPlan(origin, rpc);
    body(call);
  } catch (const Answered&) {
    call.fields.emplace_back("plan", "only");
  } catch (...) {
    status = CurrentFailure(call.fields);
  }
  if (status.error_code() == grpc::CANCELLED) status = WhyCancelled(status, origin, credentials);
  if (!status.ok()) origin.AddTrailingMetadata(wire::kAnsweredKey, "1");
  if (!call.filter_route.empty()) origin.AddTrailingMetadata(wire::kRouteKey, call.filter_route);
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
  Account(call, rpc, origin, status, elapsed.count());
  return status;
}

}  // namespace hcov::server
