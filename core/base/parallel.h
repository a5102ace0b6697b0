#pragma once

#include <functional>

#include "hcov/detail/matrix.h"

namespace hcov {

/// OpenBLAS has 128 buffers, one for each thread inside it, and crashes beyond them. So many go to
/// the pool, and so many are left for threads that call core at the same time.
inline constexpr int kMostThreads = 64;
inline constexpr int kMostCallers = 60;

/// Threads in the calling thread's pool.
int ThreadCount();

/// Calls body(i) for each i in [0, count) on the pool. The first exception ends it and is rethrown.
void ParallelFor(Index count, const std::function<void(Index)>& body);

/// Calls body(begin, size) for consecutive pieces of [0, count), each of at most `piece` items.
void ParallelPieces(Index count, Index piece, const std::function<void(Index, Index)>& body);

}  // namespace hcov
