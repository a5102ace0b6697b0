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
  /// Receives a line per call, from many threads. Null for silence.
  std::function<void(LogLevel level, const std::string& line)> log = nullptr;
};

}  // namespace hcov::server
