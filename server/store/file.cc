#include "server/store/file.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <chrono>
#include <cstdio>
#include <ctime>
#include <filesystem>
#include <random>
#include <system_error>
#include <thread>
#include <utility>

#include "core/digest/sha256.h"
#include "proto/wire.h"
#include "server/store/store.h"

namespace hcov::server::store {
namespace {

// Users' arrays are nobody else's business. The umask decides about the group.
constexpr mode_t kFileMode = 0660;
constexpr mode_t kFolderMode = 0770;

std::string_view Condition(int error) {
  if (error == ENOSPC || error == EDQUOT || error == EFBIG) return "is full";
  if (error == EROFS) return "is read-only";
  if (error == EACCES || error == EPERM) return "is read-only or locked";
  return "has failed";
}

[[noreturn]] void FailTo(std::string_view action, const std::string& path, int error = errno) {
  const std::string reason = std::generic_category().message(error);
  throw StoreError(fmt::format("the server's store {} ({})", Condition(error), reason),
                   fmt::format("cannot {} {}: {}", action, path, reason));
}

template <typename Call>
auto Uninterrupted(const Call& call) {
  auto result = call();
  while (result < 0 && errno == EINTR) result = call();
  return result;
}

FileStatus ToStatus(std::string path, const struct stat& status) {
  return {std::move(path), static_cast<std::uint64_t>(status.st_size),
          status.st_mtim.tv_sec * 1'000'000'000 + status.st_mtim.tv_nsec, status.st_ino,
          status.st_ctim.tv_sec * 1'000'000'000 + status.st_ctim.tv_nsec};
}

std::string ParentOf(const std::string& path) {
  const std::string parent = std::filesystem::path(path).parent_path();
  return parent.empty() ? "." : parent;
}

}  // namespace

File::File(std::string path, int flags)
    : path_(std::move(path)), descriptor_(open(path_.c_str(), flags | O_CLOEXEC, kFileMode)) {}

File::File(File&& other) noexcept
    : path_(std::move(other.path_)), descriptor_(std::exchange(other.descriptor_, -1)) {}

File::~File() {
  if (descriptor_ >= 0) close(descriptor_);
}

std::optional<File> File::Open(const std::string& path) {
  File file(path, O_RDONLY);
  if (file.descriptor_ >= 0) return file;
  if (errno != ENOENT) FailTo("open", path);
  return std::nullopt;
}

File File::Lock(const std::string& path, const Context& context) {
  File file(path, O_RDWR | O_CREAT);
  if (file.descriptor_ < 0) FailTo("write", path);
  while (Uninterrupted([&] { return flock(file.descriptor_, LOCK_EX | LOCK_NB); }) != 0) {
    if (errno != EWOULDBLOCK) FailTo("lock", path);
    std::this_thread::sleep_for(std::chrono::milliseconds(2));
    context.ThrowIfCancelled();
  }
  return file;
}

FileStatus File::Status() const {
  struct stat status = {};
  if (fstat(descriptor_, &status) != 0) FailTo("examine", path_);
  return ToStatus(path_, status);
}

bool File::Read(void* data, std::size_t size) const {
  for (std::size_t done = 0; done < size;) {
    const ssize_t count = Uninterrupted(
        [&] { return read(descriptor_, static_cast<char*>(data) + done, size - done); });
    if (count < 0) FailTo("read", path_);
    if (count == 0) return false;
    done += count;
  }
  return true;
}

void File::Write(std::string_view bytes) const {
  while (!bytes.empty()) {
    const ssize_t count =
        Uninterrupted([&] { return write(descriptor_, bytes.data(), bytes.size()); });
    if (count < 0) FailTo("write", path_);
    bytes.remove_prefix(count);
  }
}

File TemporaryFile::Create(const std::string& folder) {
  std::random_device random;
  while (true) {
    const std::string unique = fmt::format("{} {} {} {}", random(), random(), random(), getpid());
    File file = File::Lock(folder + "/" + FileName(unique));
    // Until it was locked, another server could take it for a stale one.
    if (access(file.path_.c_str(), F_OK) == 0) return file;
    if (errno != ENOENT) FailTo("examine", file.path_);
  }
}

TemporaryFile::~TemporaryFile() {
  if (!committed_) TryRemove(file_.path_);
}

void TemporaryFile::RemoveStale(const std::string& folder) {
  for (const FileStatus& status : ListFiles(folder)) {
    const File file(status.path, O_RDWR);
    if (file.descriptor_ >= 0 && flock(file.descriptor_, LOCK_EX | LOCK_NB) == 0) {
      TryRemove(status.path);
    }
  }
}

bool TemporaryFile::IsInUse(const std::string& path) {
  const File file(path, O_RDONLY);
  return file.descriptor_ >= 0 && flock(file.descriptor_, LOCK_SH | LOCK_NB) != 0;
}

void TemporaryFile::Commit(const std::string& path) {
  MarkUsed(file_.path_);
  if (fsync(file_.descriptor_) != 0) FailTo("write", file_.path_);
  if (!TryRename(file_.path_, path)) FailTo("create", path);
  committed_ = true;
  SyncFolder(ParentOf(path));
}

std::string FileName(std::string_view key) { return Sha256(key); }

std::vector<FileStatus> ListFiles(const std::string& folder) {
  std::vector<FileStatus> files;
  std::error_code error;
  for (std::filesystem::directory_iterator entry(folder, error), end; !error && entry != end;
       entry.increment(error)) {
    const std::string name = entry->path().filename();
    if (name.size() != 64 || name.find_first_not_of("0123456789abcdef") != name.npos) continue;
    struct stat status = {};
    if (stat(entry->path().c_str(), &status) == 0) {
      files.push_back(ToStatus(entry->path(), status));
    } else if (errno != ENOENT) {
      FailTo("examine", entry->path());
    }
  }
  if (error && error != std::errc::no_such_file_or_directory) FailTo("list", folder, error.value());
  return files;
}

void MakeFolder(const std::string& folder) {
  std::error_code error;
  if (std::filesystem::is_directory(folder, error)) return;
  const std::string parent = ParentOf(folder);
  if (parent != folder) MakeFolder(parent);
  if (mkdir(folder.c_str(), kFolderMode) != 0) {
    const int cause = errno;
    // Another server may have been quicker.
    if (std::filesystem::is_directory(folder, error)) return;
    FailTo("create the folder", folder, cause);
  }
  SyncFolder(parent);
}

void SyncFolder(const std::string& folder) {
  const int descriptor = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  if (descriptor < 0) FailTo("open", folder);
  // EINVAL comes from file systems that have no such step.
  const int cause = fsync(descriptor) == 0 ? 0 : errno;
  close(descriptor);
  if (cause != 0 && cause != EINVAL) FailTo("write", folder, cause);
}

bool RemoveFile(const std::string& path) {
  if (TryRemove(path)) return true;
  if (errno != ENOENT) FailTo("remove", path);
  return false;
}

std::uint64_t FreeBytes(const std::string& folder) {
  struct statvfs status = {};
  if (statvfs(folder.c_str(), &status) != 0) FailTo("examine", folder);
  return status.f_bavail * status.f_frsize;
}

bool TryRemove(const std::string& path) { return unlink(path.c_str()) == 0; }

bool TryRename(const std::string& from, const std::string& to) {
  return std::rename(from.c_str(), to.c_str()) == 0;
}

void MarkUsed(const std::string& path) {
  // The kernel's own stamps are too coarse to order uses, but only a file's owner may give others.
  std::timespec now = {};
  clock_gettime(CLOCK_REALTIME, &now);
  const std::array times = {now, now};
  if (utimensat(AT_FDCWD, path.c_str(), times.data(), 0) != 0 && errno == EPERM) {
    utimensat(AT_FDCWD, path.c_str(), nullptr, 0);
  }
}

}  // namespace hcov::server::store
