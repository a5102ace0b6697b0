#pragma once

#include <functional>

#include "core/base/matrix.h"
#include "server/layers/job.h"
#include "server/layers/solution.h"

namespace hcov::v1 {
class ArrayChunk;
class Report;
class SolveSummary;
}  // namespace hcov::v1

namespace hcov::server {

/// Fills `chunk` with each piece of a result in turn, and calls `send` on it. `values` must be
/// contiguous.
void SendChunks(ConstMatrixRef values, bool as_vector, v1::ArrayChunk& chunk,
                const std::function<void()>& send);

/// Throws kNumerical if a result has overflowed, or is not a number.
void RequireFiniteResult(ConstMatrixRef values);

void EncodeReport(const Report& report, v1::Report& message);
void EncodeSummary(const Solution& solution, v1::SolveSummary& message);

}  // namespace hcov::server
