#include "core/base/parallel.h"

#include <oneapi/tbb/global_control.h>
#include <oneapi/tbb/info.h>
#include <oneapi/tbb/parallel_for.h>
#include <oneapi/tbb/task_arena.h>

#include <algorithm>
#include <optional>

#include "core/base/blas_kernels.h"

extern "C" void openblas_set_num_threads(int threads);
// Absent from builds of OpenBLAS that have no threads.
// NOLINTNEXTLINE(readability-identifier-naming)
extern "C" [[gnu::weak]] int blas_thread_shutdown_();

namespace hcov {
namespace {

// All parallelism comes from the one pool, so BLAS must not add threads of its own. Those that it
// has started would each keep one of its buffers.
class BlasLimits {
 public:
  BlasLimits() {
    openblas_set_num_threads(1);
    ChooseBlasKernels();
    if (blas_thread_shutdown_ != nullptr) blas_thread_shutdown_();
    if (tbb::info::default_concurrency() > kMostThreads) {
      pool_.emplace(tbb::global_control::max_allowed_parallelism, kMostThreads);
    }
  }

 private:
  std::optional<tbb::global_control> pool_;
};

const BlasLimits kBlasLimits;

}  // namespace

int ThreadCount() { return std::min(tbb::this_task_arena::max_concurrency(), kMostThreads); }

void ParallelFor(Index count, const std::function<void(Index)>& body) {
  if (count == 1) body(0);
  if (count <= 1) return;
  // Isolated: a thread that waits here takes no unrelated task, which could reuse its thread-local
  // scratch space. With its own context: a failure in an outer loop cannot make this one return
  // early, with results unwritten.
  tbb::this_task_arena::isolate([&] {
    tbb::task_group_context own_context(tbb::task_group_context::isolated);
    tbb::parallel_for(
        tbb::blocked_range<Index>(0, count),
        [&](const tbb::blocked_range<Index>& range) {
          for (Index i = range.begin(); i < range.end(); ++i) body(i);
        },
        own_context);
  });
}

void ParallelPieces(Index count, Index piece, const std::function<void(Index, Index)>& body) {
  ParallelFor((count + piece - 1) / piece,
              [&](Index i) { body(i * piece, std::min(piece, count - i * piece)); });
}

}  // namespace hcov
