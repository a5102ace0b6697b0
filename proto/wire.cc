#include "proto/wire.h"

#include <arpa/inet.h>

#include "proto/socket_path.h"

namespace hcov::wire {

bool IsLoopback(std::string_view address) {
  if (SocketPath(address)) return true;
  const std::string host(address.substr(0, address.rfind(':')));
  if (host == "localhost" || host == "[::1]") return true;
  in_addr parsed = {};
  return inet_pton(AF_INET, host.c_str(), &parsed) == 1 && ntohl(parsed.s_addr) >> 24 == 127;
}

}  // namespace hcov::wire
