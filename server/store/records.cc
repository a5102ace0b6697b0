#include "server/store/records.h"

#include <algorithm>
#include <set>
#include <utility>

#include "server/store/bytes.h"

namespace hcov::server::store {
namespace {

using Outcome = Disk::Outcome;

void ReadRecord(const File& file, const Header& header, Record& record) {
  record.name = header.key;
  ReadContent(file, header, [&](Reader& reader) {
    record.held_keys.resize(reader.ReadCount(sizeof(Index)));
    for (std::string& key : record.held_keys) key = ReadText(reader);
    record.content = ReadRemainingBytes(reader);
  });
}

Outcome ReadRecord(Disk& disk, const std::string& path, Record& record) {
  return disk.Read(
      path, [&](const File& file, const Header& header) { ReadRecord(file, header, record); });
}

[[noreturn]] void FailToRead(const std::string& path, Outcome outcome) {
  std::string fault = "cannot be read";
  if (outcome == Outcome::kNewer) fault = "is from a newer version";
  if (outcome == Outcome::kDamaged) fault = "is damaged; restore it from a backup, or delete it";
  throw StoreError("its record in the server's store " + fault, path + " " + fault);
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

// Needs the lock, and the blobs must be safe before the record that promises them exists.
void WriteRecord(Disk& disk, const std::string& name, std::string_view content,
                 const std::vector<std::string>& held_keys) {
  disk.Write(disk.layout().records, name, [&](Writer& writer) {
    writer.Write(std::ssize(held_keys));
    for (const std::string& key : held_keys) writer.WriteValues(key);
    writer.WriteBytes(content.data(), content.size());
  });
}

}  // namespace

void PutRecord(Disk& disk, const std::string& name, std::string_view content,
               const std::vector<Store::HeldBlob>& blobs, const Store::Permission& may_replace,
               const Context& context) {
  const Layout& layout = disk.layout();
  layout.MakeFolders();
  const File lock = File::Lock(layout.lock, context);
  RequirePermission(disk, PathIn(layout.records, name), may_replace);
  try {
    std::vector<std::string> keys;
    for (const Store::HeldBlob& blob : blobs) {
      Hold(disk, blob);
      keys.push_back(blob.key);
    }
    SyncFolder(layout.held);
    WriteRecord(disk, name, content, keys);
  } catch (...) {
    Tidy(disk);
    throw;
  }
  Tidy(disk);
}

bool SwapBlob(Disk& disk, const std::string& name, std::string_view content,
              const std::string& old_key, const Store::HeldBlob& blob, const Context& context) {
  const Layout& layout = disk.layout();
  const File lock = File::Lock(layout.lock, context);
  std::optional<Record> record = GetRecord(disk, name);
  if (!record) return false;
  const auto place = std::ranges::find(record->held_keys, old_key);
  if (place == record->held_keys.end()) return false;
  *place = blob.key;
  try {
    disk.Write(layout.held, blob.key, blob.save ? blob.save : SaveBytes(blob.bytes),
               context.is_cancelled);
    WriteRecord(disk, name, content, record->held_keys);
  } catch (...) {
    Tidy(disk);
    throw;
  }
  TryRemove(PathIn(layout.held, old_key));
  return true;
}

std::optional<Record> GetRecord(Disk& disk, const std::string& name) {
  const std::string path = PathIn(disk.layout().records, name);
  Record record;
  const Outcome outcome = ReadRecord(disk, path, record);
  if (outcome == Outcome::kRead) return record;
  if (outcome == Outcome::kAbsent) return std::nullopt;
  FailToRead(path, outcome);
}

std::vector<Record> ListRecords(Disk& disk, const Store::NameTest& wanted) {
  std::vector<Record> records;
  for (const FileStatus& file : ListFiles(disk.layout().records)) {
    disk.Read(file.path, [&](const File& opened, const Header& header) {
      if (wanted && !wanted(header.key)) return;
      Record record;
      ReadRecord(opened, header, record);
      records.push_back(std::move(record));
    });
  }
  std::ranges::sort(records, {}, &Record::name);
  return records;
}

bool DeleteRecord(Disk& disk, const std::string& name, const Store::Permission& may_delete,
                  const Context& context) {
  const Layout& layout = disk.layout();
  const File lock = File::Lock(layout.lock, context);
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
