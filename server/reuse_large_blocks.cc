// jemalloc returns 8 MiB or more of adjacent free memory to the system at once, and touching fresh
// pages costs a warm product more than its copies do. Linking this file keeps such memory for some
// seconds instead, unless the watchdog needs it back.

#include <sys/types.h>

#include <cstdlib>
#include <limits>
#include <string>

// Null unless the program is linked with jemalloc.
extern "C" [[gnu::weak]] int mallctl(const char* name, void* old_value, std::size_t* old_size,
                                     void* new_value, std::size_t new_size);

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

bool ReuseLargeBlocks() {
  if (mallctl == nullptr) return false;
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
  return true;
}

[[maybe_unused]] const bool kReusesLargeBlocks = ReuseLargeBlocks();

}  // namespace
