#include "server/auth/user_data.h"

#include "core/base/error.h"
#include "core/base/machine.h"
#include "server/auth/text.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestName = 200;
constexpr std::size_t kMostPerOwner = 1000;

}  // namespace

void CheckName(const std::string& name) {
  Require(IsName(name, kLongestName),
          "name: '{}'; it must have 1 to {} bytes and no control characters", name, kLongestName);
}

std::size_t TotalBytes(const HeldArrays& arrays) {
  std::size_t total = 0;
  for (const auto& [digest, bytes] : arrays) total += bytes.size();
  return total;
}

std::vector<Store::HeldBlob> ToBlobs(const HeldArrays& arrays) {
  std::vector<Store::HeldBlob> blobs;
  for (const auto& [digest, bytes] : arrays) blobs.push_back({ArrayKey(digest), bytes});
  return blobs;
}

std::vector<SharedBytes> ShareAll(Uploads& uploads, const HeldArrays& arrays,
                                  const Context& context) {
  std::vector<SharedBytes> held;
  for (const auto& [digest, bytes] : arrays) held.push_back(uploads.Share(digest, bytes, context));
  return held;
}

void Usage::Add(std::size_t bytes, bool is_owned) {
  total_bytes_ += bytes;
  if (!is_owned) return;
  owned_bytes_ += bytes;
  ++owned_count_;
}

void Usage::RequireWithin(std::size_t quota, std::size_t memory_limit) const {
  const auto format = [](std::size_t bytes) { return FormatBytes(static_cast<double>(bytes)); };
  if (owned_bytes_ > quota) {
    Fail(ErrorCode::kResourceExhausted, "{}: it brings this user's {} to {}; the quota is {}",
         field_, kind_, format(owned_bytes_), format(quota));
  }
  if (owned_count_ > kMostPerOwner) {
    Fail(ErrorCode::kResourceExhausted, "{}: one too many; a user can have {} {}", field_,
         kMostPerOwner, kind_);
  }
  if (total_bytes_ > memory_limit) {
    Fail(ErrorCode::kResourceExhausted,
         "{}: it brings all {} to {}; without a store the limit is {}", field_, kind_,
         format(total_bytes_), format(memory_limit));
  }
}

}  // namespace hcov::server
