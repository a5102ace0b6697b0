#pragma once

#include <chrono>
#include <mutex>

#include "hcov/detail/context.h"

namespace hcov::server {

/// Locks `mutex`, whose holder may be waiting for the store's lock, unless the call ends first.
inline std::unique_lock<std::timed_mutex> WaitForTurn(std::timed_mutex& mutex,
                                                      const Context& context) {
  std::unique_lock lock(mutex, std::defer_lock);
  // By the system's clock, since ThreadSanitizer does not see the other kind of wait.
  while (!lock.try_lock_until(std::chrono::system_clock::now() + std::chrono::milliseconds(50)))
    context.ThrowIfCancelled();
  return lock;
}

}  // namespace hcov::server
