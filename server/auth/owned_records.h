#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <vector>

#include "core/base/error.h"
#include "server/auth/refusal.h"
#include "server/auth/user_data.h"

namespace hcov::server {

/// Users' items of one kind, by name: in the store if there is one, and else in memory.
/// Thread-safe.
template <typename Item>
class OwnedRecords {
 public:
  /// Gives nothing for a record from a newer version.
  using Decoder = std::optional<Item> (*)(const Record&);

  OwnedRecords(const char* kind, Store* store, Decoder decode)
      : kind_(kind), store_(store), decode_(decode) {}

  std::string RecordName(const User& user, const std::string& name) const {
    return OwnedName(kind_, &user, name);
  }

  std::optional<Item> Find(const User& user, const std::string& name) const {
    CheckName(name);
    if (store_ == nullptr) {
      const std::lock_guard lock(mutex_);
      const auto found = in_memory_.find(RecordName(user, name));
      return found != in_memory_.end() ? std::optional(found->second) : std::nullopt;
    }
    try {
      const std::optional<Record> stored = store_->GetRecord(RecordName(user, name));
      return stored ? std::optional(RequireReadable(*stored, name)) : std::nullopt;
    } catch (const StoreError& error) {
      // The store has logged the path.
      Fail(ErrorCode::kDamaged, "name: '{}'; {}", name, error.cause());
    }
  }

  /// Null stands for all users.
  std::vector<Item> List(const User* user) const {
    const auto is_owned = [prefix = OwnedName(kind_, user, "")](std::string_view name) {
      return name.starts_with(prefix);
    };
    std::vector<Item> owned;
    if (store_ != nullptr) {
      for (const Record& stored : store_->ListRecords(is_owned)) {
        if (auto item = decode_(stored)) owned.push_back(*std::move(item));
      }
    } else {
      const std::lock_guard lock(mutex_);
      for (const auto& [name, item] : in_memory_) {
        if (is_owned(name)) owned.push_back(item);
      }
    }
    return owned;
  }

  /// Also removes the blob at `own_key`, which unlike arrays can never be of use again.
  void Delete(const User& user, const std::string& name,
              const std::function<std::string(const Item&)>& own_key, const Context& context) {
    if (store_ == nullptr) {
      const std::lock_guard lock(mutex_);
      if (in_memory_.erase(RecordName(user, name)) == 0) NotFound(name);
      return;
    }
    std::string key;
    const auto note = [&](const Record* old) {
      if (old != nullptr) key = own_key(RequireReadable(*old, name));
    };
    if (!store_->DeleteRecord(RecordName(user, name), note, context)) NotFound(name);
    if (!key.empty()) store_->Remove(key);
  }

  /// For a server without a store. The caller keeps other changes out since it last looked.
  void KeepInMemory(const User& user, const Item& item) {
    const std::lock_guard lock(mutex_);
    in_memory_.insert_or_assign(RecordName(user, item.name), item);
  }

  /// What the items would take with `changed` in its place. Others' count only in memory.
  Usage UsageWith(const User& user, const Item& changed, std::string_view plural) const {
    Usage usage(kind_, plural);
    usage.Add(changed.bytes(), true);
    for (const Item& other : List(store_ != nullptr ? &user : nullptr)) {
      const bool is_owned = other.owner == user.name;
      if (!is_owned || other.name != changed.name) usage.Add(other.bytes(), is_owned);
    }
    return usage;
  }

  [[noreturn]] void NotFound(const std::string& name) const {
    throw Refusal(Refusal::Reason::kNotFound,
                  fmt::format("name: '{}'; this user has no such {}", name, kind_));
  }

 private:
  Item RequireReadable(const Record& stored, const std::string& name) const {
    if (std::optional<Item> item = decode_(stored)) return *std::move(item);
    Fail(ErrorCode::kDamaged, "name: '{}'; a newer version of hcov wrote this {}", name, kind_);
  }

  const char* const kind_;
  Store* const store_;
  const Decoder decode_;
  mutable std::mutex mutex_;
  std::map<std::string, Item> in_memory_;  ///< By the name that a store would use.
};

}  // namespace hcov::server
