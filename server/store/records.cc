#include "server/store/records.h"

#include <algorithm>
#include <set>
#include <utility>

#include "core/base/archive.h"

namespace hcov::server::store {
namespace {

using Outcome = Disk::Outcome;

Outcome ReadRecord(Disk& disk, const std::string& path, Record& record) {
  return disk.Read(path, [&](const File& file, const Header& header) {
    record.name = header.key;
    ReadContent(file, header, [&](Reader& reader) {
      record.held_keys.resize(reader.ReadCount(sizeof(Index)));
      for (std::string& key : record.held_keys) {
        key.resize(reader.ReadCount(1));
        reader.ReadBytes(key.data(), key.size());
      }
      record.content = ReadRemainingBytes(reader);
    });
  });
}

[[noreturn]] void FailToRead(const std::string& path, Outcome outcome) {
  std::string fault = "cannot be read";
  if (outcome == Outcome::kNewer) fault = "is from a newer version";
  if (outcome == Outcome::kDamaged) fault = "is damaged, so an admin must replace or delete it";
  throw StoreError("the model's record in the server's store " + fault, path + " " + fault);
}

// Replacing or deleting a damaged record is the way to mend the store.
void RequirePermission(Disk& disk, const std::string& path, const Store::Permission& permission) {
  Record existing;
  const Outcome outcome = ReadRecord(disk, path, existing);
  if (outcome == Outcome::kNewer || outcome == Outcome::kUnreadable) FailToRead(path, outcome);
  if (outcome == Outcome::kAbsent || !permission) return;
  permission(outcome == Outcome::kRead ? &existing : nullptr);
}

// Needs the lock. While any record is unreadable, nobody knows what it holds, so all blobs stay.
void ReleaseUnheld(Disk& disk) {
  const Layout& layout = disk.layout();
  std::set<std::string> held;
  for (const FileStatus& file : ListFiles(layout.records)) {
    Record record;
    if (ReadRecord(disk, file.path, record) != Outcome::kRead) return;
    for (const std::string& key : record.held_keys) held.insert(PathIn(layout.held, key));
  }
  for (const FileStatus& file : ListFiles(layout.held)) {
    if (held.contains(file.path) || IsFromNewerVersion(file.path)) continue;
    TryRename(file.path, layout.droppable + file.path.substr(layout.held.size()));
  }
}

// The change itself is already safe on disk, or has failed for a reason of its own.
void Tidy(Disk& disk) {
  try {
    ReleaseUnheld(disk);
    disk.budget().Recount();
  } catch (const StoreError& error) {
    disk.Log(error.what());
  }
}

// Needs the lock. No clean-up can take a blob once it lies among the held ones.
void Hold(Disk& disk, const Store::HeldBlob& blob) {
  const Layout& layout = disk.layout();
  const std::string held = PathIn(layout.held, blob.key);
  const std::string droppable = PathIn(layout.droppable, blob.key);
  const auto is_intact = [&](const std::string& path) {
    return disk.Read(path, VerifyContent) == Outcome::kRead;
  };
  if (is_intact(held)) return;
  if (!IsFromNewerVersion(held) && is_intact(droppable) && TryRename(droppable, held)) return;
  disk.Write(layout.held, blob.key, SaveBytes(blob.bytes));
}

}  // namespace

void PutRecord(Disk& disk, const std::string& name, std::string_view content,
               const std::vector<Store::HeldBlob>& blobs, const Store::Permission& may_replace) {
  const Layout& layout = disk.layout();
  layout.MakeFolders();
  const File lock = File::Lock(layout.lock);
  RequirePermission(disk, PathIn(layout.records, name), may_replace);
  try {
    // The blobs are safe before the record that promises them exists.
    for (const Store::HeldBlob& blob : blobs) Hold(disk, blob);
    SyncFolder(layout.held);
    disk.Write(layout.records, name, [&](Writer& writer) {
      writer.Write(std::ssize(blobs));
      for (const Store::HeldBlob& blob : blobs) writer.WriteValues(blob.key);
      writer.WriteBytes(content.data(), content.size());
    });
  } catch (...) {
    Tidy(disk);
    throw;
  }
  Tidy(disk);
}

std::optional<Record> GetRecord(Disk& disk, const std::string& name) {
  const std::string path = PathIn(disk.layout().records, name);
  Record record;
  const Outcome outcome = ReadRecord(disk, path, record);
  if (outcome == Outcome::kRead) return record;
  if (outcome == Outcome::kAbsent) return std::nullopt;
  FailToRead(path, outcome);
}

std::vector<Record> ListRecords(Disk& disk) {
  std::vector<Record> records;
  for (const FileStatus& file : ListFiles(disk.layout().records)) {
    Record record;
    if (ReadRecord(disk, file.path, record) == Outcome::kRead) records.push_back(std::move(record));
  }
  std::ranges::sort(records, {}, &Record::name);
  return records;
}

bool DeleteRecord(Disk& disk, const std::string& name, const Store::Permission& may_delete) {
  const Layout& layout = disk.layout();
  const File lock = File::Lock(layout.lock);
  const std::string path = PathIn(layout.records, name);
  RequirePermission(disk, path, may_delete);
  if (!RemoveFile(path)) return false;
  // The record is gone for good before its blobs can go.
  SyncFolder(layout.records);
  Tidy(disk);
  return true;
}

void RecoverRecords(Disk& disk) {
  const File lock = File::Lock(disk.layout().lock);
  // A crash may have come between a deletion and its sync.
  SyncFolder(disk.layout().records);
  ReleaseUnheld(disk);
}

}  // namespace hcov::server::store
