// AddressSanitizer does not see what BLAS and LAPACK write. So the linker sends our allocations
// here, where each gets a known pattern on both sides, which is checked when it is freed.

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <new>

// NOLINTBEGIN(bugprone-reserved-identifier,readability-identifier-naming)
extern "C" {
void* __real_malloc(std::size_t size);
void* __real__Znwm(std::size_t size);
void* __real__ZnwmSt11align_val_t(std::size_t size, std::align_val_t alignment);
void __asan_poison_memory_region(const volatile void* begin, std::size_t size);
int __asan_address_is_poisoned(const volatile void* address);
int __sanitizer_get_ownership(const volatile void* block);
std::size_t __sanitizer_get_allocated_size(const volatile void* block);
void __sanitizer_print_stack_trace();
}

namespace {

constexpr std::ptrdiff_t kAfter = 128;
// Before a block lie 16 bytes of the sanitizer's, and its red zone of at least 64 in all.
constexpr std::ptrdiff_t kBefore = 48;
constexpr std::ptrdiff_t kHeader = 16;
constexpr char kPattern = 0x5A;

// Volatile, so that no loop becomes a call that the sanitizer would check.
using Bytes = volatile char*;

// The header's last 8 bytes do not change, so the end keeps a copy of them.
void* Guarded(void* block, std::size_t size) {
  if (block == nullptr) return block;
  const auto begin = static_cast<Bytes>(block);
  const Bytes end = begin + size;
  for (std::ptrdiff_t i = -kBefore; i < -kHeader; ++i) begin[i] = kPattern;
  for (std::ptrdiff_t i = 0; i < kAfter; ++i)
    end[i] = i < kAfter - 8 ? kPattern : begin[i - kAfter];
  __asan_poison_memory_region(end, kAfter);
  return block;
}

// Without the guard, if it has one.
std::size_t SizeOf(const volatile void* block) {
  const std::size_t size = __sanitizer_get_allocated_size(block);
  const bool has_guard =
      size >= kAfter &&
      __asan_address_is_poisoned(static_cast<const volatile char*>(block) + size - 1) != 0;
  return has_guard ? size - kAfter : size;
}

std::size_t WithGuard(std::size_t size) { return std::max(size, size + kAfter); }

}  // namespace

extern "C" {

const char* __asan_default_options() {
  return "redzone=64:new_delete_type_mismatch=0:quarantine_size_mb=32";
}

void __sanitizer_free_hook(const volatile void* block) {
  if (__sanitizer_get_ownership(block) == 0) return;
  const std::size_t size = SizeOf(block);
  if (size == __sanitizer_get_allocated_size(block)) return;
  const auto* begin = static_cast<const volatile char*>(block);
  bool is_intact = true;
  for (std::ptrdiff_t i = -kBefore; i < -kHeader; ++i) is_intact &= begin[i] == kPattern;
  for (std::ptrdiff_t i = 0; i < kAfter; ++i)
    is_intact &= begin[size + i] == (i < kAfter - 8 ? kPattern : begin[i - kAfter]);
  if (is_intact) return;
  static_cast<void>(
      std::fprintf(stderr, "heap guard: a write beside a block of %zu bytes\n", size));
  __sanitizer_print_stack_trace();
  std::abort();
}

void* __wrap_malloc(std::size_t size) { return Guarded(__real_malloc(WithGuard(size)), size); }

void* __wrap__Znwm(std::size_t size) { return Guarded(__real__Znwm(WithGuard(size)), size); }

void* __wrap__ZnwmSt11align_val_t(std::size_t size, std::align_val_t alignment) {
  return Guarded(__real__ZnwmSt11align_val_t(WithGuard(size), alignment), size);
}

void* __wrap_realloc(void* block, std::size_t size) {
  void* moved = __wrap_malloc(size);
  if (block == nullptr || moved == nullptr) return moved;
  std::memcpy(moved, block, std::min(size, SizeOf(block)));
  std::free(block);
  return moved;
}
}
// NOLINTEND(bugprone-reserved-identifier,readability-identifier-naming)
