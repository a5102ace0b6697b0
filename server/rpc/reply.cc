#include "server/rpc/reply.h"

#include "core/digest/sha256.h"
#include "hcov/v1/report.pb.h"
#include "proto/wire.h"

namespace hcov::server {

void SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<void()>& send) {
  chunk.add_shape(values.rows());
  if (!as_vector) chunk.add_shape(values.cols());
  std::string_view rest = AsBytes(values.data(), values.size());
  do {
    const std::string_view piece = rest.substr(0, wire::kChunkBytes);
    chunk.mutable_data()->assign(piece);
    send();
    rest.remove_prefix(piece.size());
  } while (!rest.empty());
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
