#pragma once

#include <atomic>
#include <chrono>
#include <cstdint>
#include <mutex>
#include <vector>

#include "server/store/layout.h"

namespace hcov::server::store {

/// Keeps a store within its size. The folder itself is the only record of what is there, so
/// servers that share it need not agree on anything. Thread-safe.
class DiskBudget {
 public:
  /// A `budget` of 0 stands for half of what is free or already the store's, but no less than it
  /// holds.
  DiskBudget(const Layout& layout, std::uint64_t budget) : layout_(layout), configured_(budget) {}

  /// Drops the least recently used droppable files until a new file of this size fits. Throws
  /// StoreError if it cannot fit.
  void MakeRoom(std::uint64_t bytes);
  /// Looks at the folder afresh, and drops what exceeds the budget.
  void Recount();

  std::uint64_t used() const { return used_; }
  std::uint64_t limit() const { return limit_; }
  std::uint64_t dropped() const { return dropped_; }

 private:
  using Clock = std::chrono::steady_clock;

  /// Returns the droppable files.
  std::vector<FileStatus> Scan();
  void DropDownTo(std::uint64_t bytes, std::vector<FileStatus> droppable);

  const Layout& layout_;
  const std::uint64_t configured_;
  std::mutex mutex_;
  Clock::time_point next_scan_;
  std::atomic<std::uint64_t> used_ = 0;
  std::atomic<std::uint64_t> limit_ = 0;
  std::atomic<std::uint64_t> dropped_ = 0;
};

}  // namespace hcov::server::store
