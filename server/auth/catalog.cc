#include "server/auth/catalog.h"

#include <algorithm>
#include <sstream>

#include "core/base/error.h"
#include "server/auth/refusal.h"
#include "server/auth/text.h"
#include "server/store/store.h"
#include "server/store/turn.h"

namespace hcov::server {
namespace {

constexpr int kNewestVersion = 2;

// The names of other records, such as filters, have control characters.
bool IsModelName(std::string_view name) { return IsName(name, name.size()); }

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

// From version 2 on, a record begins with a line that no owner's name can be: a tab and the
// version. Then come a line for the owner, a line for the bytes, and the description.
std::string ToContent(const Publication& publication) {
  return fmt::format("{}{}\n{}\n{}",
                     publication.version > 1 ? fmt::format("\t{}\n", publication.version) : "",
                     publication.owner, publication.bytes, publication.description);
}

// Nothing if the record does not hold a publication that this version knows.
std::optional<Publication> FromRecord(const Record& record) {
  Publication publication = {record.name};
  std::istringstream content(record.content);
  if (content.peek() == '\t' && (!(content >> publication.version) || content.get() != '\n' ||
                                 publication.version > kNewestVersion)) {
    return std::nullopt;
  }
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
    for (const Record& record : store_->ListRecords(IsModelName)) {
      if (auto publication = FromRecord(record)) all.push_back(std::move(*publication));
    }
  } else {
    const std::lock_guard lock(mutex_);
    for (const auto& [name, publication] : in_memory_) all.push_back(publication);
  }
  return all;
}

Publication Catalog::Put(const User& user, const std::string& name, std::string description,
                         int version, const HeldArrays& arrays, const Context& context) {
  CheckName(name);
  Publication added = {name, user.name, description.size(), std::move(description), version};
  added.bytes += TotalBytes(arrays);

  const auto turn = WaitForTurn(change_mutex_, context);
  const std::vector<Publication> all = List();
  if (const auto old = std::ranges::find(all, name, &Publication::name); old != all.end()) {
    RequireControl(user, *old);
    added.owner = old->owner;
  }
  CheckRoom(user, added, all);
  if (store_ != nullptr) {
    // Another server may have taken the name since the list was read.
    store_->PutRecord(name, ToContent(added), ToBlobs(arrays), ControlOfRecord(user, name),
                      context);
  } else {
    added.held = ShareAll(uploads_, arrays, context);
    const std::lock_guard lock(mutex_);
    in_memory_.insert_or_assign(name, added);
  }
  return added;
}

void Catalog::CheckRoom(const User& user, const Publication& added,
                        const std::vector<Publication>& all) const {
  Usage usage("model", "published models");
  usage.Add(added.bytes, true);
  for (const Publication& other : all) {
    if (other.name != added.name) usage.Add(other.bytes, other.owner == added.owner);
  }
  usage.RequireWithin(added.owner == user.name ? user.quota.published_bytes : Quota::kUnlimited,
                      store_ ? Quota::kUnlimited : memory_limit_);
}

void Catalog::Delete(const User& user, const std::string& name, const Context& context) {
  CheckName(name);
  const auto turn = WaitForTurn(change_mutex_, context);
  if (store_ != nullptr) {
    if (!store_->DeleteRecord(name, ControlOfRecord(user, name), context)) NotFound(name);
  } else {
    RequireControl(user, Get(name));
    const std::lock_guard lock(mutex_);
    in_memory_.erase(name);
  }
}

}  // namespace hcov::server
