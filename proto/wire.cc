#include "proto/wire.h"

#include <arpa/inet.h>

#include <cstdint>
#include <random>
#include <utility>

#include "proto/socket_path.h"

namespace hcov::wire {

bool IsLoopback(std::string_view address) {
  if (SocketPath(address)) return true;
  const std::string host(address.substr(0, address.rfind(':')));
  if (host == "localhost" || host == "[::1]") return true;
  in_addr parsed = {};
  return inet_pton(AF_INET, host.c_str(), &parsed) == 1 && ntohl(parsed.s_addr) >> 24 == 127;
}

std::string NewId() {
  std::random_device random;
  std::string id(16, '0');
  std::uint64_t bits = std::uniform_int_distribution<std::uint64_t>()(random);
  for (char& digit : id) digit = "0123456789abcdef"[std::exchange(bits, bits / 16) % 16];
  return id;
}

}  // namespace hcov::wire
