#pragma once

#include <functional>

#include "core/base/cost.h"
#include "hcov/detail/matrix.h"
#include "server/jobs/job.h"

namespace hcov::v1 {
class ArrayChunk;
class Report;
}  // namespace hcov::v1

namespace hcov::server {

/// Fills `chunk` with each piece of a result in turn, and calls `send` on it. `values` must be
/// contiguous.
void SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<void()>& send);

void EncodePlan(const Route& route, v1::Report& message);
void EncodeReport(const Report& report, v1::Report& message);

}  // namespace hcov::server
