#include "server/auth/tokens.h"

#include <openssl/crypto.h>
#include <openssl/rand.h>

#include <array>
#include <charconv>
#include <cmath>
#include <fstream>
#include <sstream>

#include "core/base/error.h"
#include "core/digest/sha256.h"
#include "proto/wire.h"
#include "server/auth/text.h"

// No message here quotes a word of the file: it might be a token pasted in by mistake.

namespace hcov::server {
namespace {

constexpr std::size_t kLongestName = 100;
constexpr std::string_view kHashPrefix = "sha256:";

void CheckName(std::string_view name) {
  Require(IsName(name, kLongestName) && name.find(' ') == name.npos && !name.starts_with('#'),
          "the name must have 1 to {} bytes, no spaces or control characters, and no leading #",
          kLongestName);
  // It would inherit what was uploaded and published before the server had tokens.
  Require(name != AnonymousUser().name, "the name '{}' is reserved", name);
}

template <typename Number>
Number ParsePositive(std::string_view field, std::string_view text) {
  Number number = 0;
  const auto parsed = std::from_chars(text.begin(), text.end(), number);
  Require(
      parsed.ec == std::errc() && parsed.ptr == text.end() && number > 0 && std::isfinite(number),
      "{}: '{}'; it must be a number above 0", field, text);
  return number;
}

void SetQuota(std::string_view setting, Quota& quota) {
  const std::size_t equals = setting.find('=');
  const std::string_view key = equals == setting.npos ? "" : setting.substr(0, equals);
  const std::string_view value = setting.substr(equals + 1);
  if (key == "uploads") {
    quota.uploaded_bytes = ParseSize(key, value);
  } else if (key == "published") {
    quota.published_bytes = ParseSize(key, value);
  } else if (key == "filters") {
    quota.filter_bytes = ParseSize(key, value);
  } else if (key == "results") {
    quota.result_bytes = ParseSize(key, value);
  } else if (key == "calls") {
    quota.calls = ParsePositive<int>(key, value);
  } else {
    Require(key == "rate",
            "a quota must be uploads=SIZE, published=SIZE, filters=SIZE, results=SIZE, calls=N or "
            "rate=N");
    quota.rate = ParsePositive<double>(key, value);
  }
}

}  // namespace

Tokens Tokens::Read(const std::string& path) {
  std::ifstream file(path);
  Tokens tokens;
  std::string text;
  for (int number = 1; std::getline(file, text); ++number) {
    try {
      tokens.Add(text);
    } catch (const Error& error) {
      Fail(error.code(), "tokens: {}, line {}: {}", path, number, error.what());
    }
  }
  Require(file.eof() && !file.bad(), "tokens: '{}'; it must be a readable file", path);
  return tokens;
}

void Tokens::Add(const std::string& text) {
  std::istringstream words(text);
  Line line;
  if (!(words >> line.user.name) || line.user.name.starts_with('#')) return;
  CheckName(line.user.name);
  std::string role;
  std::string hash;
  words >> role >> hash;
  Require(role == "user" || role == "admin", "the second word must be user or admin");
  line.user.is_admin = role == "admin";
  if (hash.starts_with(kHashPrefix)) line.hash = hash.substr(kHashPrefix.size());
  Require(line.hash.size() == 64 && line.hash.find_first_not_of("0123456789abcdef") == hash.npos,
          "the third word must be sha256: and 64 lower-case hexadecimal digits");
  Require(line.hash != Sha256(""), "this is the hash of an empty token");
  for (std::string setting; words >> setting && !setting.starts_with('#');) {
    SetQuota(setting, line.user.quota);
  }
  for (const Line& earlier : lines_) {
    Require(earlier.hash != line.hash, "an earlier line has the same token");
    Require(earlier.user.name != line.user.name || earlier.user == line.user,
            "an earlier line gives this user another role or other quotas");
  }
  lines_.push_back(std::move(line));
}

std::optional<User> Tokens::Find(std::string_view token) const {
  const std::string hash = Sha256(token);
  const Line* found = nullptr;
  for (const Line& line : lines_) {
    if (CRYPTO_memcmp(line.hash.data(), hash.data(), hash.size()) == 0) found = &line;
  }
  return found != nullptr ? std::optional(found->user) : std::nullopt;
}

NewToken MakeToken(std::string_view name, bool is_admin) {
  CheckName(name);
  // With this much entropy, a fast unsalted hash is safe to keep.
  std::array<unsigned char, 32> random{};
  if (RAND_bytes(random.data(), random.size()) != 1) {
    throw std::runtime_error("OpenSSL could not draw random bytes");
  }
  std::string token = "hcov_";
  for (const unsigned char byte : random) token += fmt::format("{:02x}", byte);
  return {token,
          fmt::format("{} {} {}{}", name, is_admin ? "admin" : "user", kHashPrefix, Sha256(token))};
}

}  // namespace hcov::server
