#include "proto/socket_path.h"

#include <sys/un.h>

#include <cctype>

namespace hcov::wire {
namespace {

constexpr std::string_view kScheme = "unix:";
constexpr std::size_t kLongestPath = sizeof(sockaddr_un::sun_path) - 1;

}  // namespace

std::optional<std::string> SocketPath(std::string_view address) {
  if (!address.starts_with(kScheme)) return std::nullopt;
  address.remove_prefix(kScheme.size());
  while (address.starts_with("//")) address.remove_prefix(1);  // As in unix:///run/hcov.
  return std::string(address);
}

std::optional<std::string> BrokenSocketRule(std::string_view path) {
  if (!path.empty() && path.size() <= kLongestPath) return std::nullopt;
  return "a socket's path must have 1 to " + std::to_string(kLongestPath) + " bytes, not " +
         std::to_string(path.size());
}

std::string GrpcTarget(std::string_view address) {
  const std::optional<std::string> path = SocketPath(address);
  if (!path) return std::string(address);
  constexpr std::string_view kDigits = "0123456789ABCDEF";
  std::string target(kScheme);
  for (const char c : *path) {
    const auto byte = static_cast<unsigned char>(c);
    if (c == '/' || (byte < 128 && std::isalnum(byte) != 0)) {
      target += c;
    } else {
      target += {'%', kDigits[byte >> 4], kDigits[byte & 15]};
    }
  }
  return target;
}

}  // namespace hcov::wire
