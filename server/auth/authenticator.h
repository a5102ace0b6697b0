#pragma once

#include <atomic>
#include <cstddef>
#include <memory>
#include <mutex>
#include <string>
#include <string_view>

#include "server/auth/tokens.h"
#include "server/options.h"

namespace hcov::server {

/// Tells who makes a call: by token if there are tokens, else by certificate under mutual TLS, else
/// the anonymous user. Thread-safe.
class Authenticator {
 public:
  explicit Authenticator(const ServerOptions& options);

  /// `authorization` is the call's metadata, and `common_name` that of a verified certificate.
  /// Throws a Refusal.
  User Identify(std::string_view authorization, std::string_view common_name) const;

  /// Reads the token file again, and returns how many it has. If that throws, the old ones stay.
  std::size_t Reload();
  /// Changes whenever the tokens may have.
  int revision() const { return revision_; }

 private:
  const std::string path_;
  const bool has_certificates_;
  mutable std::mutex mutex_;
  std::shared_ptr<const Tokens> tokens_;
  std::atomic<int> revision_ = 0;
};

}  // namespace hcov::server
