#include "server/store/store.h"

#include <algorithm>
#include <array>
#include <chrono>
#include <utility>

#include "server/store/disk.h"
#include "server/store/records.h"
#include "server/store/write_queue.h"

namespace hcov::server {
namespace {

using store::Disk;
using store::File;
using store::Header;
using store::PathIn;

// The queue may keep blobs this small alive, which nothing else accounts for.
constexpr std::size_t kSmallBlobBytes = 4096;
// A full disk fails every write, and one line a while says as much as one for each.
constexpr std::chrono::seconds kFailureLogPeriod(10);

}  // namespace

struct Store::Parts {
  explicit Parts(StoreOptions options) : disk(std::move(options)) {}

  // A blob may move either way meanwhile, so the first folder gets a second look.
  bool Visit(const std::string& key, const Disk::Visitor& visit) {
    const std::string droppable = PathIn(disk.layout().droppable, key);
    const std::array paths = {droppable, PathIn(disk.layout().held, key), droppable};
    return std::ranges::any_of(paths, [&](const std::string& path) {
      return disk.Read(path, visit) == Disk::Outcome::kRead;
    });
  }

  // Runs on the queue's thread.
  void Write(const std::string& key, const std::weak_ptr<const void>& owner, const Saver& save,
             const std::atomic<bool>& stopping) {
    try {
      if (Visit(key, [](const File&, const Header&) {})) return;
      if (const auto alive = owner.lock()) {
        disk.Write(disk.layout().droppable, key, save, [&] { return stopping.load(); });
      }
    } catch (const std::exception& error) {
      if (stopping) return;
      disk.CountFailedWrite();
      const auto now = std::chrono::steady_clock::now();
      if (now < next_failure_log) return;
      next_failure_log = now + kFailureLogPeriod;
      disk.Log("not saved, so kept in memory only: " + std::string(error.what()));
    }
  }

  Disk disk;
  std::chrono::steady_clock::time_point next_failure_log;
  store::WriteQueue queue;  // Last, so that its thread ends first.
};

Store::Store(StoreOptions options) : parts_(std::make_unique<Parts>(std::move(options))) {
  Disk& disk = parts_->disk;
  if (disk.layout().root.empty()) throw StoreError("the store's folder has no name");
  store::MakeFolder(disk.layout().root);
  try {
    disk.layout().MakeFolders();
    store::RecoverRecords(disk);
    disk.budget().Recount();
  } catch (const StoreError& error) {
    disk.Log(std::string(error.what()) + "; what is already stored can still be loaded");
  }
}

Store::~Store() = default;

void Store::PutLater(const std::string& key, std::weak_ptr<const void> owner, Saver save) {
  auto write = [parts = parts_.get(), key, owner = std::move(owner), save = std::move(save)](
                   const std::atomic<bool>& stopping) { parts->Write(key, owner, save, stopping); };
  if (!parts_->queue.Push(key, std::move(write))) parts_->disk.CountFailedWrite();
}

void Store::PutLater(const std::string& key, std::shared_ptr<const std::string> bytes) {
  const std::weak_ptr<const void> owner = bytes;
  Saver save = store::SaveBytes(*bytes);
  if (bytes->size() <= kSmallBlobBytes) {
    save = [kept = std::move(bytes)](Writer& writer) { store::SaveBytes (*kept)(writer); };
  }
  PutLater(key, owner, std::move(save));
}

bool Store::Flush(double seconds) { return parts_->queue.Drain(seconds); }

bool Store::Load(const std::string& key, const Loader& load, const IsCancelled& is_cancelled) {
  const bool loaded = parts_->Visit(key, [&](const File& file, const Header& header) {
    ReadContent(file, header, load, is_cancelled);
  });
  if (!loaded) return false;
  parts_->disk.CountLoad();
  Touch(key);
  return true;
}

std::shared_ptr<const std::string> Store::LoadBytes(const std::string& key) {
  std::shared_ptr<const std::string> bytes;
  Load(key, [&](Reader& reader) {
    bytes = std::make_shared<const std::string>(store::ReadRemainingBytes(reader));
  });
  return bytes;
}

std::optional<std::uint64_t> Store::SizeOf(const std::string& key) {
  std::optional<std::uint64_t> size;
  parts_->Visit(key, [&](const File&, const Header& header) { size = header.content_bytes; });
  return size;
}

void Store::Touch(const std::string& key) {
  store::MarkUsed(PathIn(parts_->disk.layout().droppable, key));
}

void Store::Remove(const std::string& key) {
  parts_->queue.Cancel(key);
  const std::string path = PathIn(parts_->disk.layout().droppable, key);
  if (!store::IsFromNewerVersion(path)) store::TryRemove(path);
}

void Store::PutRecord(const std::string& name, std::string_view content,
                      const std::vector<HeldBlob>& blobs, const Permission& may_replace,
                      const Context& context) {
  try {
    store::PutRecord(parts_->disk, name, content, blobs, may_replace, context);
  } catch (const StoreError&) {
    parts_->disk.CountFailedWrite();
    throw;
  }
}

bool Store::SwapBlob(const std::string& name, std::string_view content, const std::string& old_key,
                     const HeldBlob& blob, const Context& context) {
  try {
    return store::SwapBlob(parts_->disk, name, content, old_key, blob, context);
  } catch (const StoreError&) {
    parts_->disk.CountFailedWrite();
    throw;
  }
}

void Store::SyncRecords() { store::SyncFolder(parts_->disk.layout().records); }

std::optional<Record> Store::GetRecord(const std::string& name) {
  return store::GetRecord(parts_->disk, name);
}

std::vector<Record> Store::ListRecords(const NameTest& wanted) {
  return store::ListRecords(parts_->disk, wanted);
}

bool Store::DeleteRecord(const std::string& name, const Permission& may_delete,
                         const Context& context) {
  return store::DeleteRecord(parts_->disk, name, may_delete, context);
}

std::shared_ptr<const void> Store::ShowAlive(std::string& sign) {
  const store::Layout& layout = parts_->disk.layout();
  layout.MakeFolders();
  auto file = std::make_shared<const store::TemporaryFile>(layout.temporary);
  sign = file->file().Status().path.substr(layout.temporary.size() + 1);
  return file;
}

bool Store::IsAlive(const std::string& sign) {
  return store::TemporaryFile::IsInUse(parts_->disk.layout().temporary + "/" + sign);
}

StoreCounters Store::counters() const {
  StoreCounters counters = parts_->disk.counters();
  counters.queued = parts_->queue.size();
  return counters;
}

}  // namespace hcov::server
