#include "server/cache/uploads.h"

#include "proto/wire.h"

namespace hcov::server {
namespace {

Key UploadKey(std::string_view field, std::string_view digest) {
  Require(digest.size() == 64 && digest.find_first_not_of("0123456789abcdef") == digest.npos,
          "{}: digest '{:.80}'; it must be a SHA-256 as 64 lower-case hexadecimal digits", field,
          digest);
  return MakeKey("upload", digest);
}

}  // namespace

std::shared_ptr<const std::string> Uploads::Find(std::string_view field,
                                                 std::string_view digest) const {
  return cache_.Find(UploadKey(field, digest)).As<std::string>().value;
}

void Uploads::Receive(std::string_view digest, std::int64_t size, const Source& next) const {
  const Key key = UploadKey("upload", digest);
  Require(size >= 0 && size % 8 == 0, "upload: size {}; it must be a multiple of 8, and 0 or more",
          size);
  const auto room =
      cache_.Reserve(fmt::format("upload: {} bytes", size), static_cast<double>(size));
  const auto bytes = std::make_shared<std::string>();
  bytes->reserve(size);
  while (const auto piece = next()) {
    Require(std::ssize(*piece) <= size - std::ssize(*bytes),
            "upload: {} bytes or more; it must have the stated size, {}",
            bytes->size() + piece->size(), size);
    bytes->append(*piece);
  }
  Require(std::ssize(*bytes) == size, "upload: {} bytes; it must have the stated size, {}",
          bytes->size(), size);
  const std::string actual = wire::Digest(*bytes);
  Require(actual == digest, "upload: bytes with digest {}; it must be the stated one, {}", actual,
          digest);
  cache_.Insert(key, {bytes, bytes->size()});
}

}  // namespace hcov::server
