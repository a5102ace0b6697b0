#pragma once

#include <chrono>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <set>
#include <string>

#include "core/base/cached.h"
#include "core/base/key.h"
#include "hcov/detail/method.h"

namespace hcov::server {

inline constexpr const char* kUploadKind = "upload";

/// Whether an entry had to be built, rather than sent or converted from what was sent.
inline bool IsCostly(const EntryInfo& info) {
  return !info.kind.empty() && info.kind != kUploadKind;
}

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
