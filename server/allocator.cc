#include "server/allocator.h"

#include <sys/types.h>

#include <cstdlib>
#include <limits>
#include <string>

// jemalloc reads its settings from this symbol. Factorizations make millions of small blocks, which
// are cheaper to touch on huge pages; a background thread returns idle memory within a second.
extern "C" {
const char* malloc_conf = "thp:always,background_thread:true,dirty_decay_ms:1000";
}

// Null unless the program is linked with jemalloc.
extern "C" [[gnu::weak]] int mallctl(const char* name, void* old_value, std::size_t* old_size,
                                     void* new_value, std::size_t new_size);

namespace hcov::server {
namespace {

// Only speed depends on these settings, so a failure is let pass.
template <typename T>
void Set(const std::string& name, T value) {
  mallctl(name.c_str(), nullptr, nullptr, &value, sizeof value);
}

unsigned Get(const char* name) {
  unsigned value = 0;
  std::size_t size = sizeof value;
  mallctl(name, &value, &size, nullptr, 0);
  return value;
}

}  // namespace

void KeepFreedMemory() {
  if (mallctl == nullptr) return;
  // An arena takes settings only once it has been used. The last is for large blocks.
  const unsigned last = Get("opt.narenas");
  const unsigned own = Get("thread.arena");
  for (unsigned arena = 0; arena < last; ++arena) Set("thread.arena", arena);
  Set("thread.arena", own);
  void* volatile block = std::malloc(std::size_t{16} << 20);
  std::free(block);

  for (unsigned arena = 0; arena <= last; ++arena) {
    const std::string prefix = "arena." + std::to_string(arena);
    Set(prefix + ".dirty_decay_ms", ssize_t{10000});
    Set(prefix + ".oversize_threshold", std::numeric_limits<std::size_t>::max());
  }
}

}  // namespace hcov::server
