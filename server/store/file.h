#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "hcov/detail/context.h"

// The system calls of the store. What fails throws StoreError, unless it says otherwise.

namespace hcov::server::store {

struct FileStatus {
  std::string path;
  std::uint64_t size = 0;
  std::int64_t last_use = 0;  ///< The modification time, in nanoseconds.
  std::uint64_t inode = 0;
  std::int64_t last_change = 0;  ///< Unlike the modification time, no copy can keep it.
};

/// An open file.
class File {
 public:
  /// Nothing if there is no such file.
  static std::optional<File> Open(const std::string& path);
  /// Waits until no other thread or process holds the lock at `path`, and holds it until closed.
  static File Lock(const std::string& path, const Context& context = {});

  File(File&& other) noexcept;
  File& operator=(File&&) = delete;
  ~File();

  FileStatus Status() const;
  /// False if the file ends first.
  bool Read(void* data, std::size_t size) const;
  void Write(std::string_view bytes) const;

 private:
  friend class TemporaryFile;
  File(std::string path, int flags);

  std::string path_;
  int descriptor_;
};

/// A file being written. It is locked, which tells it from one that a crash left behind.
class TemporaryFile {
 public:
  explicit TemporaryFile(const std::string& folder) : file_(Create(folder)) {}
  TemporaryFile(const TemporaryFile&) = delete;
  TemporaryFile& operator=(const TemporaryFile&) = delete;
  ~TemporaryFile();

  /// Removes those in `folder` that nobody is writing.
  static void RemoveStale(const std::string& folder);
  static bool IsInUse(const std::string& path);

  const File& file() const { return file_; }
  /// After a crash, `path` is either as it was or complete.
  void Commit(const std::string& path);

 private:
  static File Create(const std::string& folder);

  File file_;
  bool committed_ = false;
};

/// The name of the file for a key: 64 hexadecimal digits.
std::string FileName(std::string_view key);
/// The files in `folder` with such names. Others are not the store's.
std::vector<FileStatus> ListFiles(const std::string& folder);

/// Makes `folder` and its parents, if they are not there.
void MakeFolder(const std::string& folder);
/// Makes the changes to a folder's list of files survive a loss of power.
void SyncFolder(const std::string& folder);
/// False if there is no such file.
bool RemoveFile(const std::string& path);
std::uint64_t FreeBytes(const std::string& folder);

// These serve only the cache, so they do not throw.
bool TryRemove(const std::string& path);
bool TryRename(const std::string& from, const std::string& to);
void MarkUsed(const std::string& path);

}  // namespace hcov::server::store
