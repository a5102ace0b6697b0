#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "client/cpp/internal/encoder.h"
#include "client/cpp/internal/results.h"
#include "hcov/detail/client/error.h"
#include "hcov/detail/client/options.h"

namespace google::protobuf {
class MessageLite;
}

// Calls an RPC by its name, so that only one file has to compile gRPC's templates.

namespace hcov::client {

struct Link;
using Message = google::protobuf::MessageLite;

/// Whether a request may be sent again when the connection was lost and its fate is unknown.
enum class Repeat : std::uint8_t { kSafe, kUnsafe };

/// The client's side of an RPC that streams both ways.
struct Outbox {
  std::function<void(const Message&)> send;
  std::function<void()> close;
};

/// One call to make. The uploads of `encoder` go first, wherever the server lacks them.
struct Invocation {
  const char* rpc;
  const Message& message;
  const Encoder& encoder = {};
  const CallOptions& options = {};
  Repeat repeat = Repeat::kSafe;
  std::string filter = {};  ///< The name of the filter that it is about, if any.
  /// For an RPC that streams both ways, of which `message` is the first. Each attempt fills it in.
  Outbox* outbox = nullptr;
};

void CallUnary(Link& link, const Invocation& invocation, Message& response);

/// Reads each reply into `event`, and calls `on_event`. `on_start` precedes each attempt.
void CallStreaming(Link& link, const Invocation& invocation, Message& event,
                   const std::function<void()>& on_start, const std::function<void()>& on_event);

/// The same for a computing RPC, whose options may make it a job or name one.
void CallComputing(Link& link, const Invocation& invocation, Message& event,
                   const std::function<void()>& on_start, const std::function<void()>& on_event);

template <typename Response>
Response Ask(Link& link, const Invocation& invocation) {
  Response response;
  CallUnary(link, invocation, response);
  return response;
}

/// What `decode` makes of each reply.
template <typename Response, typename Decode>
auto List(Link& link, const Invocation& invocation, const Decode& decode) {
  Response item;
  std::vector<decltype(decode(item))> items;
  CallStreaming(
      link, invocation, item, [&] { items.clear(); }, [&] { items.push_back(decode(item)); });
  return items;
}

/// Runs a computing RPC, and gives `on_result` each event that is neither progress nor the report.
/// `results` are what that fills; each attempt starts them afresh.
template <typename Response, typename OnResult, typename... Results>
Report Compute(Link& link, const Invocation& invocation, const OnResult& on_result,
               Results&... results) {
  Response event;
  std::optional<Report> report;
  std::optional<Plan> plan;
  const auto on_start = [&] {
    report.reset();
    ((results = Results()), ...);
  };
  CallComputing(link, invocation, event, on_start, [&] {
    if (event.has_report()) {
      report = DecodeReport(event.report());
      plan = DecodePlan(event.report());
    } else if (!event.has_progress()) {
      on_result(event);
    } else if (invocation.options.on_progress) {
      invocation.options.on_progress(event.progress().stage(), event.progress().fraction());
    }
  });
  if (!report) throw Error(ErrorCode::kInternal, "the server sent no report");
  if (invocation.options.on_plan) {
    if (!plan)
      throw Error(ErrorCode::kInternal, "the server is too old to explain; it did the work");
    invocation.options.on_plan(*plan);
    throw Error(ErrorCode::kCancelled, "only planned");
  }
  return *std::move(report);
}

}  // namespace hcov::client
