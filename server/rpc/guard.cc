#include "server/rpc/guard.h"

#include <grpcpp/support/status.h>

#include <algorithm>
#include <chrono>
#include <new>

#include "server/rpc/decode_array.h"

namespace hcov::server {
namespace {

// A status travels in metadata, which clients limit to 8 KiB, at up to three bytes for one.
constexpr std::size_t kLongestMessage = 2000;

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
  }
  return grpc::INTERNAL;
}

grpc::Status CurrentFailure() {
  try {
    throw;
  } catch (const Error& error) {
    return {ToStatusCode(error.code()), Tidy(error.what())};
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
  return status.error_code() == grpc::INTERNAL ? LogLevel::kError : LogLevel::kWarning;
}

}  // namespace

grpc::Status Guard(const ServerOptions& options, std::string_view rpc, const std::string& peer,
                   const std::function<std::string()>& body) {
  const auto start = std::chrono::steady_clock::now();
  grpc::Status status;
  std::string detail;
  try {
    detail = body();
  } catch (...) {
    status = CurrentFailure();
    detail = "error: " + status.error_message();
  }
  if (options.log) {
    const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start;
    options.log(LevelOf(status),
                fmt::format("{} peer={} status={} seconds={:.3f} {}", rpc, peer,
                            static_cast<int>(status.error_code()), elapsed.count(), detail));
  }
  return status;
}

}  // namespace hcov::server
