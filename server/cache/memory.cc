#include "server/cache/memory.h"

#include <malloc.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <fstream>

// Null unless the program is linked with jemalloc.
extern "C" [[gnu::weak]] int mallctl(const char* name, void* old_value, std::size_t* old_size,
                                     void* new_value, std::size_t new_size);

namespace hcov::server {

std::size_t ResidentMemory() {
  std::size_t mapped = 0;
  std::size_t resident = 0;
  std::ifstream("/proc/self/statm") >> mapped >> resident;
  return resident * sysconf(_SC_PAGESIZE);
}

void ReleaseFreedMemory() {
  if (mallctl != nullptr) {
    mallctl("arena.4096.purge", nullptr, nullptr, nullptr, 0);  // 4096 stands for all arenas.
  } else {
    malloc_trim(0);
  }
}

void AllowHugePages(bool allowed) {
  static const bool never = prctl(PR_GET_THP_DISABLE, 0, 0, 0, 0) != 0;
  if (!never) prctl(PR_SET_THP_DISABLE, allowed ? 0 : 1, 0, 0, 0);
}

}  // namespace hcov::server
