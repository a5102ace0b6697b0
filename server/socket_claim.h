#pragma once

#include <sys/types.h>

#include <string>

namespace hcov::server {

/// Held while gRPC binds a Unix socket. Left alone, gRPC would replace a live server's socket, and
/// open the new one to whomever the umask allows.
class SocketClaim {
 public:
  /// Throws std::runtime_error unless `path` is free, or is a socket on which nobody listens.
  explicit SocketClaim(const std::string& path);
  SocketClaim(const SocketClaim&) = delete;
  SocketClaim& operator=(const SocketClaim&) = delete;
  ~SocketClaim();

 private:
  int folder_ = -1;
  mode_t old_mask_ = 0;
};

}  // namespace hcov::server
