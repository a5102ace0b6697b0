#include "server/rpc/reply.h"

#include <algorithm>

#include "core/digest/sha256.h"
#include "hcov/v1/report.pb.h"
#include "proto/wire.h"

namespace hcov::server {

namespace {

// Tells the account how long each message waits for the client.
ReplyWriter Paced(Cache::Account& account, const ReplyWriter& write) {
  return [&account, write](const Message& message) {
    account.AwaitClient();
    const bool written = write(message);
    account.NoteClientMoved();
    return written;
  };
}

}  // namespace

void Outbox::Tell(const Message& message) const {
  if (!call_.keep) call_.task.Tell(message);
}

void Outbox::Post(Results part, std::size_t bytes) {
  if (call_.has_results) {
    parts_.push_back(std::move(part));
    bytes_ += bytes;
  } else if (!part(Paced(call_.account, std::bind_front(&Task::Write, &call_.task)))) {
    call_.context.ThrowIfCancelled();
  }
}

void Outbox::Deliver() {
  // gRPC makes two copies of each message on its way.
  call_.account.Settle(bytes_ + 2 * std::min(bytes_, wire::kChunkBytes));
  call_.task.SetStage("sending", 0);
  const Results all = [&](const ReplyWriter& write) {
    return std::ranges::all_of(parts_, [&](const Results& part) { return part(write); });
  };
  if (call_.keep) return call_.keep(all);
  call_.account.AwaitClient();
  call_.task.Deliver([&](const ReplyWriter& write) {
    const bool has_all = all(Paced(call_.account, write));
    call_.account.AwaitClient();
    return has_all;
  });
}

bool SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<bool()>& send) {
  chunk.add_shape(values.rows());
  if (!as_vector) chunk.add_shape(values.cols());
  std::string_view rest = AsBytes(values.data(), values.size());
  do {
    const std::string_view piece = rest.substr(0, wire::kChunkBytes);
    chunk.mutable_data()->assign(piece);
    if (!send()) return false;
    rest.remove_prefix(piece.size());
  } while (!rest.empty());
  return true;
}

void EncodeReport(const Report& report, v1::Report& message) {
  message.set_method(static_cast<v1::Method>(report.method));
  message.set_cache(v1::CACHE_OUTCOME_MEMORY);
  if (report.cache == CacheOutcome::kDisk) message.set_cache(v1::CACHE_OUTCOME_DISK);
  if (report.cache == CacheOutcome::kBuilt) message.set_cache(v1::CACHE_OUTCOME_BUILT);
  message.set_bytes(report.bytes);
  message.set_error_estimate(report.error_estimate);
  for (const std::string& warning : report.warnings) message.add_warnings(warning);
  message.set_build_seconds(report.build_seconds);
  message.set_compute_seconds(report.compute_seconds);
}

void EncodePlan(const Route& route, v1::Report& message) {
  message.mutable_plan()->set_route(route.description);
  message.mutable_plan()->set_seconds(route.Seconds());
  message.mutable_plan()->set_bytes(route.cost.bytes);
}

}  // namespace hcov::server
