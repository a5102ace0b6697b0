#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <mutex>
#include <set>
#include <string>
#include <tuple>

#include "server/store/disk_budget.h"
#include "server/store/format.h"
#include "server/store/layout.h"
#include "server/store/store.h"

namespace hcov::server::store {

/// Reads and writes single files of a store, within its budget, and deals with damage. Thread-safe.
class Disk {
 public:
  enum class Outcome : std::uint8_t { kRead, kAbsent, kDamaged, kUnreadable, kNewer };
  using Visitor = std::function<void(const File&, const Header&)>;

  explicit Disk(StoreOptions options);

  const Layout& layout() const { return layout_; }
  DiskBudget& budget() { return budget_; }
  void Log(std::string_view message) const;

  /// Calls `visit` with the file just past its header. A damaged file is logged once, and removed
  /// if it is droppable.
  Outcome Read(const std::string& path, const Visitor& visit);
  /// Writes the file for `key` in `folder`, all or nothing. Throws StoreError.
  void Write(const std::string& folder, std::string_view key, const Store::Saver& save,
             const Store::IsCancelled& is_cancelled = nullptr);

  void CountLoad() { ++loads_; }
  void CountFailedWrite() { ++failed_writes_; }
  StoreCounters counters() const;

 private:
  // A file that is replaced or overwritten gets another chance.
  using Identity = std::tuple<std::string, std::uint64_t, std::int64_t>;

  Outcome ReadOpened(const File& file, const Visitor& visit);
  bool IsDroppable(const std::string& path) const;

  const Layout layout_;
  const std::function<void(std::string_view)> log_;
  DiskBudget budget_;
  std::mutex mutex_;
  std::set<Identity> known_damaged_;  ///< Those that stay on disk.
  std::set<std::string> known_newer_;
  std::atomic<std::uint64_t> loads_ = 0;
  std::atomic<std::uint64_t> writes_ = 0;
  std::atomic<std::uint64_t> failed_writes_ = 0;
  std::atomic<std::uint64_t> damaged_ = 0;
};

}  // namespace hcov::server::store
