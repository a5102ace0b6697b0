#pragma once

#include <cstdint>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <string>
#include <vector>

#include "server/auth/owned_records.h"
#include "server/auth/user.h"

namespace hcov::server {

/// A filter as it stood when it was looked at. Its texts mean nothing here.
struct FilterRecord {
  std::string name;
  std::string description = {};   ///< The model and setup, which never change.
  std::string summary = {};       ///< What a listing shows, the step number included.
  std::string last_request = {};  ///< The digest of the request that led to this state.
  std::string route = {};         ///< Of the request that created it, if that had one.
  std::uint64_t version = 1;      ///< Of the description.

  // The registry sets the rest.

  std::string owner = {};
  /// Names the state, and is never given twice, even to a later filter of the same name.
  std::string revision = {};
  std::uint64_t setup_bytes = 0;
  std::uint64_t state_bytes = 0;
  /// Only without a store: the state, and the arrays, which holding them keeps in the cache.
  SharedBytes state = nullptr;
  std::vector<SharedBytes> held = {};

  /// What it counts against the owner's quota.
  std::size_t bytes() const { return setup_bytes + state_bytes; }
};

/// Another call has created, advanced or deleted the filter since this one looked. Look again.
class FilterChanged : public std::runtime_error {
 public:
  FilterChanged() : std::runtime_error("the filter changed meanwhile") {}
};

/// Each user's filters, by name. With a store, they are read from it at each use, since another
/// server may have changed them, and a change is on disk when it returns. Thread-safe.
class FilterRegistry {
 public:
  /// `store` is null for none; all filters together may then take `memory_limit`.
  FilterRegistry(Cache& cache, Uploads& uploads, Store* store, std::size_t memory_limit);

  bool is_durable() const { return store_ != nullptr; }

  std::optional<FilterRecord> Find(const User& user, const std::string& name) const;
  /// Throws a Refusal for an unknown name, as does Delete.
  FilterRecord Get(const User& user, const std::string& name) const;
  /// Reads no state. Null stands for all users.
  std::vector<FilterRecord> List(const User* user) const;
  void Delete(const User& user, const std::string& name, const Context& context);

  // These three throw FilterChanged unless the filter still stands as `record` says; for Create,
  // unless there is none. Create and Advance return the record with the registry's part filled in.

  SharedBytes LoadState(const User& user, const FilterRecord& record) const;
  FilterRecord Create(const User& user, FilterRecord record, const HeldArrays& arrays,
                      std::string state, const Context& context);
  /// `record` is the one that `state` was advanced from, with a new summary and last request.
  FilterRecord Advance(const User& user, FilterRecord record, std::string state,
                       const Context& context);

  /// Before telling a client that a change is safe, if another call or server made it.
  void Sync() const;

 private:
  void CheckRoom(const User& user, const FilterRecord& changed) const;
  void KeepInMemory(const User& user, FilterRecord& record, std::string state);

  Cache& cache_;
  Uploads& uploads_;
  Store* const store_;
  const std::size_t memory_limit_;

  std::timed_mutex change_mutex_;  ///< Keeps a check true until the change is made.
  OwnedRecords<FilterRecord> records_;
};

}  // namespace hcov::server
