#pragma once

#include <cstddef>
#include <cstdint>
#include <functional>
#include <string>

namespace hcov::server {

enum class LogLevel : std::uint8_t { kInfo, kWarning, kError };

struct ServerOptions {
  /// HOST:PORT, where port 0 picks a free one. Empty for no socket.
  std::string listen = {};
  /// The bytes that the cache and all work must fit in; 0 for the machine's memory.
  std::size_t memory = 0;
  /// Receives a JSON object per call or event, from many threads. Null for silence.
  std::function<void(LogLevel level, const std::string& line)> log = nullptr;

  /// The store's folder; empty to write nothing to disk.
  std::string store = {};
  /// The store's disk budget; 0 for its default.
  std::size_t store_size = 0;

  /// PEM files: the server's certificate chain and key, and the authority of clients' certificates.
  std::string tls_cert = {};
  std::string tls_key = {};
  std::string tls_client_ca = {};
  /// The file of users and the hashes of their tokens.
  std::string tokens = {};
  /// Listen beyond loopback even without both TLS and authentication.
  bool allow_insecure = false;

  /// [HOST:]PORT for Prometheus; empty for none.
  std::string metrics = {};
  /// Calls in progress, of all users together.
  int max_calls = 256;
  /// The seconds for which a call with an id goes on when its client is lost.
  double linger = 0;
  /// It serves one user, whose own program needs memory too.
  bool is_private = false;
};

}  // namespace hcov::server
