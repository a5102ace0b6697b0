#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include "hcov/detail/context.h"

namespace hcov {
class Reader;
class Writer;
}  // namespace hcov

namespace hcov::server {

struct StoreOptions {
  std::string directory;
  /// Bytes for all files together; 0 for half of what is free or already the store's.
  std::uint64_t budget = 0;
  /// Receives warnings: damage and failed writes. Called from any thread.
  std::function<void(std::string_view)> log = nullptr;
};

/// The disk cannot keep a promise: it is full or read-only, or a record is unreadable.
class StoreError : public std::runtime_error {
 public:
  /// `detail` becomes what(), which is for the operator and may hold paths.
  StoreError(const std::string& cause, const std::string& detail)
      : std::runtime_error(detail), cause_(cause) {}
  /// For a cause that needs no more detail.
  explicit StoreError(const std::string& cause) : StoreError(cause, cause) {}

  /// For clients: it holds no path.
  const char* cause() const { return cause_.what(); }

 private:
  std::runtime_error cause_;  ///< Unlike a string, it is copied without throwing.
};

struct StoreCounters {
  std::uint64_t bytes = 0;   ///< On disk now, as of the last write.
  std::uint64_t budget = 0;  ///< In effect now.
  std::uint64_t queued = 0;  ///< Writes that wait now.
  std::uint64_t loads = 0;
  std::uint64_t writes = 0;
  std::uint64_t failed_writes = 0;  ///< Including those with no room on disk or in the queue.
  std::uint64_t damaged = 0;
  std::uint64_t dropped = 0;  ///< Files removed to make room.
};

/// User data under a name, such as a published model or a filter. It is never dropped.
struct Record {
  std::string name;
  std::string content;
  std::vector<std::string> held_keys;  ///< The blobs that stay for as long as the record does.
};

/// The key of an uploaded array. Unlike MakeKey's, it is the same in every release.
inline std::string ArrayKey(std::string_view digest) { return "array/" + std::string(digest); }

/// Checksummed files in a folder that several servers may share; docs/store.md gives the format.
/// A key always names the same content. Keys and names are any bytes, never paths. Thread-safe.
class Store {
 public:
  using Saver = std::function<void(Writer&)>;
  using Loader = std::function<void(Reader&)>;
  using IsCancelled = std::function<bool()>;
  struct HeldBlob {
    std::string key;
    std::string_view bytes;
    Saver save = nullptr;  ///< For SwapBlob, in place of the bytes.
  };
  /// Sees the record that is about to be replaced or deleted, or null if that is damaged, and
  /// throws to refuse. No server can change the record meanwhile. It must not call the store.
  using Permission = std::function<void(const Record* existing)>;
  using NameTest = std::function<bool(std::string_view name)>;

  /// Creates the folder. Throws StoreError if it neither exists nor can be made.
  explicit Store(StoreOptions options);
  /// Abandons the writes that wait.
  ~Store();

  /// Writes a droppable blob in the background, unless it is there already. The queue does not
  /// keep `owner`, which holds what `save` reads, alive: if that goes first, nothing is written.
  void PutLater(const std::string& key, std::weak_ptr<const void> owner, Saver save);
  /// The same for plain bytes. A few kilobytes are written even if the caller lets go of them.
  void PutLater(const std::string& key, std::shared_ptr<const std::string> bytes);
  /// Waits at most this long for the queue to empty, and says whether it did.
  bool Flush(double seconds);

  /// Hands `load` only bytes that passed their checksum. False on a miss; damage is logged, removed
  /// and a miss. Cancellation and lack of memory pass through.
  bool Load(const std::string& key, const Loader& load, const IsCancelled& is_cancelled = nullptr);
  /// Null on a miss.
  std::shared_ptr<const std::string> LoadBytes(const std::string& key);
  /// The bytes that a load would yield, from the header alone; nothing on a miss.
  std::optional<std::uint64_t> SizeOf(const std::string& key);
  bool Contains(const std::string& key) { return SizeOf(key).has_value(); }
  /// Counts as a use, as a load does.
  void Touch(const std::string& key);
  /// Leaves a blob that a record holds.
  void Remove(const std::string& key);

  /// Returns once the record and its blobs are on disk, or throws StoreError. This and the other
  /// changes to records wait for the store's lock until `context` is cancelled.
  void PutRecord(const std::string& name, std::string_view content,
                 const std::vector<HeldBlob>& blobs, const Permission& may_replace = nullptr,
                 const Context& context = {});
  /// Compare-and-swap: if the record holds `old_key`, gives it this content and `blob` in place of
  /// that one, which is removed, so no other record may hold it. Otherwise returns false. As
  /// durable as PutRecord, but it reads neither the record's other blobs nor other records.
  bool SwapBlob(const std::string& name, std::string_view content, const std::string& old_key,
                const HeldBlob& blob, const Context& context = {});
  /// Makes durable the records that can be read now, whose writers may not have got so far.
  void SyncRecords();
  /// Nothing if there is none. Throws StoreError if it is damaged or from a newer version.
  std::optional<Record> GetRecord(const std::string& name);
  /// The readable ones, by name. Of those that are not `wanted` it reads only the names.
  std::vector<Record> ListRecords(const NameTest& wanted = nullptr);
  /// False if there is none. Its blobs become droppable, unless another record holds them.
  bool DeleteRecord(const std::string& name, const Permission& may_delete = nullptr,
                    const Context& context = {});

  /// Shows all servers on the store, by the name in `sign`, that the result still lives.
  std::shared_ptr<const void> ShowAlive(std::string& sign);
  bool IsAlive(const std::string& sign);

  StoreCounters counters() const;

 private:
  struct Parts;
  std::unique_ptr<Parts> parts_;
};

}  // namespace hcov::server
