#include "server/auth/user_data.h"

#include "core/base/error.h"
#include "core/base/machine.h"
#include "server/auth/refusal.h"
#include "server/auth/text.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestName = 200;
constexpr std::size_t kMostPerOwner = 1000;

void RequireAdmin(const User& user, std::string_view field) {
  if (user.is_admin) return;
  throw Refusal(Refusal::Reason::kPermissionDenied,
                fmt::format("{}: only an admin can see to what belongs to others", field));
}

}  // namespace

void CheckName(const std::string& name) {
  Require(IsName(name, kLongestName),
          "name: '{}'; it must have 1 to {} bytes and no control characters", name, kLongestName);
}

std::string OwnedName(std::string_view kind, const User* owner, const std::string& name) {
  return owner != nullptr ? fmt::format("{}\n{}\n{}", kind, owner->name, name)
                          : fmt::format("{}\n", kind);
}

std::pair<std::string, std::string> SplitOwnedName(const std::string& record_name) {
  const std::size_t owner = record_name.find('\n') + 1;
  const std::size_t name = record_name.rfind('\n') + 1;
  return {record_name.substr(owner, name - 1 - owner), record_name.substr(name)};
}

User OwnerFor(const User& user, const std::string& owner) {
  if (owner.empty() || owner == user.name) return user;
  RequireAdmin(user, "owner");
  RequireIn("owner", IsName(owner, kLongestName), "'{}'; it must be a user's name", owner);
  return {owner};
}

const User* OwnerOrAll(const User& user, bool all_users) {
  if (all_users) RequireAdmin(user, "all_users");
  return all_users ? nullptr : &user;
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
