#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/auth/user.h"

namespace hcov::server {

/// Users by the hashes of their bearer tokens. Immutable.
class Tokens {
 public:
  /// Reads lines of `NAME user|admin sha256:HEX [QUOTA=VALUE]...`. Errors give the line's number.
  static Tokens Read(const std::string& path);

  /// In time that does not depend on how nearly `token` matches.
  std::optional<User> Find(std::string_view token) const;
  std::size_t size() const { return lines_.size(); }

 private:
  struct Line {
    User user;
    std::string hash;
  };

  void Add(const std::string& text);

  std::vector<Line> lines_;
};

struct NewToken {
  std::string token;
  std::string line;  ///< For the file.
};

NewToken MakeToken(std::string_view name, bool is_admin);

}  // namespace hcov::server
