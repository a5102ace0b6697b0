#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <set>
#include <string>

#include "core/operator/method.h"
#include "server/cache/key.h"

namespace hcov::server {

/// An immutable value and its size. Holding the value keeps its entry from eviction.
template <typename T>
struct Cached {
  std::shared_ptr<const T> value = nullptr;
  std::size_t bytes = 0;
  std::size_t inherited_bytes = 0;  ///< Of the other entries that the value holds.

  explicit operator bool() const { return value != nullptr; }
  const T* operator->() const { return value.get(); }
  std::size_t total_bytes() const { return bytes + inherited_bytes; }

  template <typename U>
  Cached<U> As() const {
    return {std::static_pointer_cast<const U>(value), bytes, inherited_bytes};
  }
};

/// What an entry is, for people. An entry without a kind is neither listed nor counted.
struct EntryInfo {
  /// Such as "inverse". The value of an "operator" is a Covariance.
  std::string kind = {};
  std::string description = {};
  Method method = Method::kAuto;
  std::int64_t unknowns = 0;
  double tolerance = 0;  ///< 0 if exact.
};

/// An entry as it stood when it was looked at.
struct EntryStatus {
  Key key = {};
  EntryInfo info = {};
  std::size_t bytes = 0;
  double build_seconds = 0;
  std::int64_t hits = 0;
  std::chrono::system_clock::time_point last_use = {};
  bool pinned = false;
  std::set<std::string> users = {};  ///< Those who have used it, or an entry that holds it.
};

}  // namespace hcov::server
