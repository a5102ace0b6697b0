#pragma once

#include <cstddef>
#include <limits>
#include <string>

namespace hcov::server {

struct Quota {
  static constexpr std::size_t kUnlimited = std::numeric_limits<std::size_t>::max();

  std::size_t uploaded_bytes = kUnlimited;
  std::size_t published_bytes = kUnlimited;
  std::size_t filter_bytes = kUnlimited;
  std::size_t result_bytes = kUnlimited;
  /// At once.
  int calls = 64;
  /// Calls a second, which is also the largest burst.
  double rate = 10000;

  bool operator==(const Quota&) const = default;
};

/// Goes before the name of one who came through a private namespace. No name can hold it.
inline constexpr char kPrivateMark = '\n';

struct User {
  std::string name;
  bool is_admin = false;
  Quota quota = {};
  /// For this call: they use cache entries of their own.
  bool is_private = false;

  /// Their name among an entry's users.
  std::string listed() const { return is_private ? kPrivateMark + name : name; }
  bool operator==(const User&) const = default;
};

/// Everybody, on a server that has no authentication.
inline User AnonymousUser() {
  return {"anonymous", true, {.calls = std::numeric_limits<int>::max()}};
}

}  // namespace hcov::server
