// jemalloc returns blocks of 8 MiB or more to the system as soon as they are freed, and touching
// fresh pages costs a warm product more than its copies do. Linking this file keeps them for a few
// seconds instead, unless the watchdog needs them back.

#include <sys/types.h>

#include <cstdlib>
#include <string>

// Null unless the program is linked with jemalloc.
extern "C" [[gnu::weak]] int mallctl(const char* name, void* old_value, std::size_t* old_size,
                                     void* new_value, std::size_t new_size);

namespace {

bool ReuseLargeBlocks() {
  if (mallctl == nullptr) return false;
  // Such blocks have an arena of their own, which comes into being with the first.
  void* block = std::malloc(std::size_t{16} << 20);
  unsigned arena = 0;
  std::size_t size = sizeof arena;
  const bool found = block != nullptr && mallctl("arenas.lookup", &arena, &size,
                                                 static_cast<void*>(&block), sizeof block) == 0;
  std::free(block);
  ssize_t milliseconds = 5000;
  const std::string setting = "arena." + std::to_string(arena) + ".dirty_decay_ms";
  return found &&
         mallctl(setting.c_str(), nullptr, nullptr, &milliseconds, sizeof milliseconds) == 0;
}

[[maybe_unused]] const bool kReusesLargeBlocks = ReuseLargeBlocks();

}  // namespace
