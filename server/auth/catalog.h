#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/auth/user.h"
#include "server/auth/user_data.h"

namespace hcov::server {

/// A published model, whose description means nothing here.
struct Publication {
  std::string name;
  std::string owner = {};
  std::size_t bytes = 0;  ///< What it counts against the owner's quota.
  std::string description = {};
  int version = 1;  ///< Of the description.
  /// Only without a store: the arrays, which holding them keeps in the cache.
  std::vector<SharedBytes> held = {};
};

/// Publications by name, and who may change them. With a store, they are read from it at each use,
/// since another server may have changed them. Thread-safe.
class Catalog {
 public:
  /// `store` is null for none; all publications together may then take `memory_limit`.
  Catalog(Uploads& uploads, Store* store, std::size_t memory_limit)
      : uploads_(uploads), store_(store), memory_limit_(memory_limit) {}

  bool is_durable() const { return store_ != nullptr; }

  /// These throw a Refusal for an unknown name, or one that is not the user's to change.
  Publication Get(const std::string& name) const;
  Publication Put(const User& user, const std::string& name, std::string description, int version,
                  const HeldArrays& arrays, const Context& context);
  void Delete(const User& user, const std::string& name, const Context& context);

  std::vector<Publication> List() const;

 private:
  void CheckRoom(const User& user, const Publication& added,
                 const std::vector<Publication>& all) const;

  Uploads& uploads_;
  Store* const store_;
  const std::size_t memory_limit_;

  std::timed_mutex change_mutex_;  ///< Keeps a check of the quota true until the change is made.
  mutable std::mutex mutex_;
  std::map<std::string, Publication> in_memory_;
};

}  // namespace hcov::server
