#include "core/digest/sha256.h"

#include <openssl/evp.h>
#include <openssl/sha.h>

#include <array>
#include <memory>
#include <stdexcept>

namespace hcov {

std::string Sha256(std::string_view bytes) { return Sha256OfJoined({bytes}); }

std::string Sha256OfJoined(const std::vector<std::string_view>& parts) {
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

}  // namespace hcov
