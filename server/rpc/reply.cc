#include "server/rpc/reply.h"

#include "hcov/v1/report.pb.h"
#include "hcov/v1/solve.pb.h"
#include "proto/wire.h"

namespace hcov::server {

void SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<void()>& send) {
  chunk.add_shape(values.rows());
  if (!as_vector) chunk.add_shape(values.cols());
  std::string_view rest = wire::AsBytes(values.data(), values.size());
  do {
    const std::string_view piece = rest.substr(0, wire::kChunkBytes);
    chunk.mutable_data()->assign(piece);
    send();
    rest.remove_prefix(piece.size());
  } while (!rest.empty());
}

void RequireFiniteResult(ConstMatrixRef values) {
  if (values.allFinite()) return;
  Fail(ErrorCode::kNumerical,
       "the answer overflows double precision; rescale the data, the scale or the kernel's "
       "variance");
}

void EncodeSummary(const Solution& solution, v1::SolveSummary& message) {
  const SolveResult& result = solution.result;
  if (result.x.cols() > 0) message.set_residual(result.residual);
  if (result.log_determinant) message.set_log_determinant(*result.log_determinant);
  message.set_solver(solution.direct ? v1::SOLVER_DIRECT : v1::SOLVER_ITERATIVE);
  message.set_preconditioner(std::string(InverseName(result.inverse)));
  message.set_iterations(result.iterations);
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

}  // namespace hcov::server
