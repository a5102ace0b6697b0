#include "server/socket_claim.h"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <stdexcept>
#include <system_error>
#include <thread>

namespace hcov::server {
namespace {

constexpr int kLockAttempts = 200;
constexpr std::chrono::milliseconds kLockPause(10);
constexpr mode_t kOthers = S_IRWXG | S_IRWXO;

std::string Reason(int error) { return std::generic_category().message(error); }

// Servers that start together take turns. The wait is bounded, since anyone may lock a folder.
int OpenLocked(const std::string& folder) {
  const int descriptor = open(folder.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
  for (int attempt = 0; attempt < kLockAttempts; ++attempt) {
    if (flock(descriptor, LOCK_EX | LOCK_NB) == 0 || errno != EWOULDBLOCK) break;
    std::this_thread::sleep_for(kLockPause);
  }
  return descriptor;
}

int ErrorOfConnecting(const std::string& path) {
  const int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (probe < 0) return errno;
  sockaddr_un address = {};
  address.sun_family = AF_UNIX;
  path.copy(address.sun_path, sizeof(address.sun_path) - 1);
  const bool connected =
      connect(probe, reinterpret_cast<const sockaddr*>(&address), sizeof(address)) == 0;
  const int error = connected ? 0 : errno;
  close(probe);
  return error;
}

// Empty if the path is now free.
std::string ClearOrExplain(const std::string& folder, const std::string& path) {
  if (access(folder.c_str(), W_OK | X_OK) != 0) return "its folder: " + Reason(errno);
  struct stat status = {};
  if (lstat(path.c_str(), &status) != 0) return errno == ENOENT ? "" : Reason(errno);
  if (!S_ISSOCK(status.st_mode)) return "it exists and is not a socket";
  const int error = ErrorOfConnecting(path);
  if (error == 0 || error == EAGAIN) return "another server listens there";
  if (error != ECONNREFUSED) return "a socket is there and may be in use: " + Reason(error);
  return unlink(path.c_str()) == 0 ? "" : "a dead socket cannot be removed: " + Reason(errno);
}

}  // namespace

SocketClaim::SocketClaim(const std::string& path) {
  const std::size_t slash = path.rfind('/');
  const std::string folder = slash == std::string::npos ? "." : path.substr(0, slash + 1);
  folder_ = OpenLocked(folder);
  const std::string obstacle = ClearOrExplain(folder, path);
  if (!obstacle.empty()) {
    if (folder_ >= 0) close(folder_);
    throw std::runtime_error("cannot listen on unix:" + path + "; " + obstacle);
  }
  // A chmod after binding would come too late for a client that had connected meanwhile.
  old_mask_ = umask(kOthers);
}

SocketClaim::~SocketClaim() {
  umask(old_mask_);
  if (folder_ >= 0) close(folder_);
}

}  // namespace hcov::server
