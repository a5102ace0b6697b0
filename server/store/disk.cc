#include "server/store/disk.h"

#include <utility>

#include "core/base/error.h"
#include "server/store/bytes.h"

namespace hcov::server::store {

Disk::Disk(StoreOptions options)
    : layout_(options.directory), log_(std::move(options.log)), budget_(layout_, options.budget) {}

void Disk::Log(std::string_view message) const {
  if (log_) log_(fmt::format("store: {}", message));
}

bool Disk::IsDroppable(const std::string& path) const {
  return path.starts_with(layout_.droppable + "/");
}

Disk::Outcome Disk::Read(const std::string& path, const Visitor& visit) {
  bool opened = false;
  try {
    const std::optional<File> file = File::Open(path);
    opened = file.has_value();
    return file ? ReadOpened(*file, visit) : Outcome::kAbsent;
  } catch (const StoreError& error) {
    // The fault may be the disk's or the network's, and may pass, so user data stays.
    if (opened && IsDroppable(path)) TryRemove(path);
    Log(error.what());
    return Outcome::kUnreadable;
  }
}

Disk::Outcome Disk::ReadOpened(const File& file, const Visitor& visit) {
  const FileStatus status = file.Status();
  const Identity identity = {status.path, status.inode, status.last_change};
  if (const std::lock_guard lock(mutex_); known_damaged_.contains(identity)) {
    return Outcome::kDamaged;
  }
  try {
    if (const std::optional<Header> header = ReadHeader(file)) {
      visit(file, *header);
      return Outcome::kRead;
    }
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kDamaged) throw;
    ++damaged_;
    const bool removed = IsDroppable(status.path) && TryRemove(status.path);
    Log(fmt::format("{} is damaged: {}; {}", status.path, error.what(),
                    removed ? "removed" : "ignored"));
    const std::lock_guard lock(mutex_);
    if (!removed) known_damaged_.insert(identity);
    return Outcome::kDamaged;
  }
  if (const std::lock_guard lock(mutex_); known_newer_.insert(status.path).second) {
    Log(fmt::format("{} is from a newer version; left alone", status.path));
  }
  return Outcome::kNewer;
}

void Disk::Write(const std::string& folder, std::string_view key, const Store::Saver& save,
                 const Store::IsCancelled& is_cancelled) {
  const std::string path = PathIn(folder, key);
  if (IsFromNewerVersion(path)) {
    throw StoreError("the server's store has a file from a newer version in the way",
                     path + " is from a newer version");
  }
  // An operator may have emptied the store by deleting a folder.
  layout_.MakeFolders();
  // This comes before making room, so that a disk that takes no writes loses nothing.
  TemporaryFile temporary(layout_.temporary);
  const std::uint64_t content_bytes = MeasureContent(save);
  budget_.MakeRoom(FileBytes(key, content_bytes));
  WriteFile(temporary.file(), key, content_bytes, save, is_cancelled);
  temporary.Commit(path);
  ++writes_;
}

StoreCounters Disk::counters() const {
  return {.bytes = budget_.used(),
          .budget = budget_.limit(),
          .loads = loads_,
          .writes = writes_,
          .failed_writes = failed_writes_,
          .damaged = damaged_,
          .dropped = budget_.dropped()};
}

}  // namespace hcov::server::store
