#include "server/store/disk_budget.h"

#include <fmt/core.h>

#include <algorithm>
#include <utility>

#include "server/store/format.h"
#include "server/store/store.h"

namespace hcov::server::store {
namespace {

// Files are charged by the block, so that tiny ones are bounded too.
std::uint64_t Charge(std::uint64_t size) { return (size + 4095) / 4096 * 4096; }

std::uint64_t Charge(const std::vector<FileStatus>& files) {
  std::uint64_t total = 0;
  for (const FileStatus& file : files) total += Charge(file.size);
  return total;
}

// Scanning a store of many files takes at most one part in this many of the time.
constexpr int kScanSpacing = 20;
// A scan this short is always worth seeing what other servers have written.
constexpr std::chrono::milliseconds kNegligibleScan(2);

}  // namespace

void DiskBudget::MakeRoom(std::uint64_t bytes) {
  const std::uint64_t wanted = Charge(bytes);
  const std::lock_guard lock(mutex_);
  if (used_ + wanted > limit_ || Clock::now() >= next_scan_) {
    std::vector<FileStatus> droppable = Scan();
    // Nothing is dropped for a file that would not fit anyway.
    if (used_ - Charge(droppable) + wanted <= limit_) {
      DropDownTo(limit_ - wanted, std::move(droppable));
    }
    if (used_ + wanted > limit_) {
      throw StoreError(fmt::format("the server's store is full: no room for {} bytes more", wanted),
                       fmt::format("no room for {} bytes: {} holds {} and has room for {} in all",
                                   wanted, layout_.root, used(), limit()));
    }
  }
  used_ += wanted;
}

void DiskBudget::Recount() {
  const std::lock_guard lock(mutex_);
  std::vector<FileStatus> droppable = Scan();
  DropDownTo(limit_, std::move(droppable));
}

std::vector<FileStatus> DiskBudget::Scan() {
  const Clock::time_point start = Clock::now();
  TemporaryFile::RemoveStale(layout_.temporary);
  std::vector<FileStatus> droppable = ListFiles(layout_.droppable);
  used_ = Charge(droppable) + Charge(ListFiles(layout_.held)) + Charge(ListFiles(layout_.records)) +
          Charge(ListFiles(layout_.temporary));
  const std::uint64_t reachable = used_ + FreeBytes(layout_.root);
  // What others write to the disk stops the store from growing, but does not shrink it.
  limit_ = configured_ > 0 ? std::min(configured_, reachable) : std::max(reachable / 2, used());
  const Clock::duration took = Clock::now() - start;
  next_scan_ = took < kNegligibleScan ? start : start + kScanSpacing * took;
  return droppable;
}

void DiskBudget::DropDownTo(std::uint64_t bytes, std::vector<FileStatus> droppable) {
  if (used_ <= bytes) return;
  // Some slack, so that a full store is not scanned for every small file.
  const std::uint64_t target = bytes - bytes / 100;
  std::ranges::sort(droppable, {}, &FileStatus::last_use);
  for (const FileStatus& file : droppable) {
    if (used_ <= (file.size > bytes - target ? bytes : target)) break;
    if (IsFromNewerVersion(file.path)) continue;
    // If it has gone, another server dropped it.
    if (RemoveFile(file.path)) ++dropped_;
    used_ -= Charge(file.size);
  }
}

}  // namespace hcov::server::store
