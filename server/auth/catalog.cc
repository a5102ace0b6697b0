#include "server/auth/catalog.h"

#include <algorithm>
#include <sstream>

#include "server/auth/refusal.h"
#include "server/auth/text.h"
#include "server/cache/memory.h"
#include "server/store/store.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestName = 200;
constexpr std::size_t kMostPerOwner = 1000;

void CheckName(const std::string& name) {
  Require(IsName(name, kLongestName),
          "name: '{}'; it must have 1 to {} bytes and no control characters", name, kLongestName);
}

[[noreturn]] void NotFound(const std::string& name) {
  throw Refusal(Refusal::Reason::kNotFound,
                fmt::format("name: '{}'; no model is published under it", name));
}

void RequireControl(const User& user, const Publication& publication) {
  if (user.is_admin || user.name == publication.owner) return;
  throw Refusal(Refusal::Reason::kPermissionDenied,
                fmt::format("name: '{}' belongs to {}; only its owner or an admin can change it",
                            publication.name, publication.owner));
}

// A line for the owner, a line for the bytes, then the description.
std::string ToContent(const Publication& publication) {
  return fmt::format("{}\n{}\n{}", publication.owner, publication.bytes, publication.description);
}

// Nothing if the record does not hold a publication.
std::optional<Publication> FromRecord(const Record& record) {
  Publication publication = {record.name};
  std::istringstream content(record.content);
  std::getline(content, publication.owner);
  if (!(content >> publication.bytes) || content.get() != '\n') return std::nullopt;
  publication.description = record.content.substr(content.tellg());
  return publication;
}

Store::Permission ControlOfRecord(const User& user, const std::string& name) {
  return [&user, &name](const Record* record) {
    if (user.is_admin) return;
    const auto publication = record != nullptr ? FromRecord(*record) : std::nullopt;
    if (!publication) {
      throw Refusal(Refusal::Reason::kPermissionDenied,
                    fmt::format("name: '{}'; its record is damaged and its owner unknown, so only "
                                "an admin can replace or delete it",
                                name));
    }
    RequireControl(user, *publication);
  };
}

}  // namespace

Publication Catalog::Get(const std::string& name) const {
  CheckName(name);
  if (store_ != nullptr) {
    try {
      const std::optional<Record> record = store_->GetRecord(name);
      if (!record) NotFound(name);
      if (const std::optional<Publication> publication = FromRecord(*record)) return *publication;
    } catch (const StoreError& error) {
      // The store has logged the path.
      Fail(ErrorCode::kDamaged, "name: '{}'; {}", name, error.cause());
    }
    Fail(ErrorCode::kDamaged,
         "name: '{}'; its record is not a published model, so an admin must replace or delete it",
         name);
  }
  const std::lock_guard lock(mutex_);
  const auto found = in_memory_.find(name);
  if (found == in_memory_.end()) NotFound(name);
  return found->second;
}

std::vector<Publication> Catalog::List() const {
  std::vector<Publication> all;
  if (store_ != nullptr) {
    for (const Record& record : store_->ListRecords()) {
      if (auto publication = FromRecord(record)) all.push_back(std::move(*publication));
    }
  } else {
    const std::lock_guard lock(mutex_);
    for (const auto& [name, publication] : in_memory_) all.push_back(publication);
  }
  return all;
}

Publication Catalog::Put(const User& user, const std::string& name, std::string description,
                         const Arrays& arrays, const Context& context) {
  CheckName(name);
  Publication added = {name, user.name, description.size(), std::move(description)};
  for (const auto& [digest, bytes] : arrays) added.bytes += bytes.size();

  const std::lock_guard change(change_mutex_);
  const std::vector<Publication> all = List();
  if (const auto old = std::ranges::find(all, name, &Publication::name); old != all.end()) {
    RequireControl(user, *old);
    added.owner = old->owner;
  }
  CheckRoom(user, added, all);
  if (store_ != nullptr) {
    std::vector<Store::HeldBlob> blobs;
    for (const auto& [digest, bytes] : arrays) blobs.push_back({ArrayKey(digest), bytes});
    // Another server may have taken the name since the list was read.
    store_->PutRecord(name, ToContent(added), blobs, ControlOfRecord(user, name));
  } else {
    for (const auto& [digest, bytes] : arrays) {
      added.held.push_back(uploads_.Share(digest, bytes, context));
    }
    const std::lock_guard lock(mutex_);
    in_memory_.insert_or_assign(name, added);
  }
  return added;
}

void Catalog::CheckRoom(const User& user, const Publication& added,
                        const std::vector<Publication>& all) const {
  std::size_t total = added.bytes;
  std::size_t owned = added.bytes;
  std::size_t count = 1;
  for (const Publication& other : all) {
    if (other.name == added.name) continue;
    total += other.bytes;
    if (other.owner != added.owner) continue;
    owned += other.bytes;
    ++count;
  }
  const auto format = [](std::size_t bytes) { return FormatBytes(static_cast<double>(bytes)); };
  if (added.owner == user.name && owned > user.quota.published_bytes) {
    Fail(ErrorCode::kResourceExhausted,
         "model: it brings this user's published models to {}; the quota is {}", format(owned),
         format(user.quota.published_bytes));
  }
  if (count > kMostPerOwner) {
    Fail(ErrorCode::kResourceExhausted, "model: one too many; a user can publish {}",
         kMostPerOwner);
  }
  if (store_ == nullptr && total > memory_limit_) {
    Fail(ErrorCode::kResourceExhausted,
         "model: it brings all published models to {}; without a store the limit is {}",
         format(total), format(memory_limit_));
  }
}

void Catalog::Delete(const User& user, const std::string& name) {
  CheckName(name);
  const std::lock_guard change(change_mutex_);
  if (store_ != nullptr) {
    if (!store_->DeleteRecord(name, ControlOfRecord(user, name))) NotFound(name);
  } else {
    RequireControl(user, Get(name));
    const std::lock_guard lock(mutex_);
    in_memory_.erase(name);
  }
}

}  // namespace hcov::server
