#include "core/base/key.h"

#include "core/digest/sha256.h"

namespace hcov::key_detail {
namespace {

// Raise this whenever the same inputs come to mean a different entry.
constexpr int kAlgorithmVersion = 1;

}  // namespace

void Append(std::string& encoding, std::string_view text) {
  encoding += std::to_string(text.size());
  encoding += ':';
  encoding += text;
}

void Append(std::string& encoding, double number) {
  const double canonical = number == 0 ? 0 : number;  // -0 is 0.
  Append(encoding, AsBytes(&canonical, 1));
}

Key Finish(std::string encoding) {
  Append(encoding, kAlgorithmVersion);
  return Sha256(encoding);
}

}  // namespace hcov::key_detail
