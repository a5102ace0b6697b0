#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "server/cache/cache.h"

namespace hcov::server {

/// Raw bytes by their digest. They share the cache's memory, and its order of eviction.
class Uploads {
 public:
  /// Returns the next piece of an upload, or nothing at its end.
  using Source = std::function<std::optional<std::string_view>()>;

  explicit Uploads(Cache& cache) : cache_(cache) {}

  /// Null if absent. Refuses a malformed digest.
  std::shared_ptr<const std::string> Find(std::string_view field, std::string_view digest) const;

  /// Refuses bytes that do not match `digest` and `size`.
  void Receive(std::string_view digest, std::int64_t size, const Source& next) const;

 private:
  Cache& cache_;
};

}  // namespace hcov::server
