#pragma once

#include <functional>

#include "core/base/matrix.h"

namespace hcov {

/// Threads in the calling thread's pool.
int ThreadCount();

/// Calls body(i) for each i in [0, count) on the pool. The first exception ends it and is rethrown.
void ParallelFor(Index count, const std::function<void(Index)>& body);

/// Calls body(begin, size) for consecutive pieces of [0, count), each of at most `piece` items.
void ParallelPieces(Index count, Index piece, const std::function<void(Index, Index)>& body);

}  // namespace hcov
