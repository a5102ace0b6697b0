#include "proto/wire.h"

#include <arpa/inet.h>
#include <openssl/evp.h>
#include <openssl/sha.h>

#include <array>
#include <memory>
#include <stdexcept>

#include "proto/socket_path.h"

namespace hcov::wire {

std::string Digest(std::string_view bytes) { return DigestOfJoined({bytes}); }

std::string DigestOfJoined(const std::vector<std::string_view>& parts) {
  const std::unique_ptr<EVP_MD_CTX, decltype(&EVP_MD_CTX_free)> state(EVP_MD_CTX_new(),
                                                                      EVP_MD_CTX_free);
  bool works = state && EVP_DigestInit_ex(state.get(), EVP_sha256(), nullptr) == 1;
  for (const std::string_view part : parts) {
    works = works && EVP_DigestUpdate(state.get(), part.data(), part.size()) == 1;
  }
  std::array<unsigned char, SHA256_DIGEST_LENGTH> hash{};
  if (!works || EVP_DigestFinal_ex(state.get(), hash.data(), nullptr) != 1) {
    throw std::runtime_error("OpenSSL could not compute a SHA-256 digest");
  }
  constexpr std::string_view kDigits = "0123456789abcdef";
  std::string text;
  for (const unsigned char byte : hash) {
    text += kDigits[byte >> 4];
    text += kDigits[byte & 15];
  }
  return text;
}

bool IsLoopback(std::string_view address) {
  if (SocketPath(address)) return true;
  const std::string host(address.substr(0, address.rfind(':')));
  if (host == "localhost" || host == "[::1]") return true;
  in_addr parsed = {};
  return inet_pton(AF_INET, host.c_str(), &parsed) == 1 && ntohl(parsed.s_addr) >> 24 == 127;
}

}  // namespace hcov::wire
