#include "core/base/memory.h"

#include <sys/mman.h>

#include <memory>

namespace hcov {

void AdviseHugePages(void* data, std::size_t bytes) {
  constexpr std::size_t kPage = 4096;
  constexpr std::size_t kWorthwhile = std::size_t{4} << 20;
  if (bytes < kWorthwhile) return;
  std::align(kPage, kPage, data, bytes);
  madvise(data, bytes / kPage * kPage, MADV_HUGEPAGE);  // Only a hint: failure changes nothing.
}

}  // namespace hcov
