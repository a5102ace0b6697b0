#pragma once

#include <map>
#include <string>
#include <string_view>
#include <vector>

#include "server/auth/uploads.h"
#include "server/store/store.h"

// What published models, filters and jobs have in common: a name, an owner, and room that they
// take.

namespace hcov::server {

using HeldArrays = std::map<std::string, std::string_view>;  ///< By digest.

void CheckName(const std::string& name);

/// The name of a record of some `kind`. No name of a user or of a published model has a newline, so
/// it cannot be mistaken for either. Without an owner, it is what all of that kind start with.
std::string OwnedName(std::string_view kind, const User* owner, const std::string& name);
/// The owner and the name.
std::pair<std::string, std::string> SplitOwnedName(const std::string& record_name);

/// These refuse all but an admin. An empty `owner` is the user.
User OwnerFor(const User& user, const std::string& owner);
const User* OwnerOrAll(const User& user, bool all_users);

std::size_t TotalBytes(const HeldArrays& arrays);
/// For a record in the store to hold.
std::vector<Store::HeldBlob> ToBlobs(const HeldArrays& arrays);
/// Without a store: holding the result keeps the arrays in the cache.
std::vector<SharedBytes> ShareAll(Uploads& uploads, const HeldArrays& arrays,
                                  const Context& context);

/// The room that items of one kind would take after a change.
class Usage {
 public:
  /// For messages: `field` names the changed item, and `kind` all of them.
  Usage(std::string_view field, std::string_view kind) : field_(field), kind_(kind) {}

  /// `is_owned` if it belongs to the changed item's owner.
  void Add(std::size_t bytes, bool is_owned);
  /// Throws kResourceExhausted if the owner's items pass `quota` or are too many, or if all items
  /// pass `memory_limit`.
  void RequireWithin(std::size_t quota, std::size_t memory_limit) const;

 private:
  std::string_view field_;
  std::string_view kind_;
  std::size_t total_bytes_ = 0;
  std::size_t owned_bytes_ = 0;
  std::size_t owned_count_ = 0;
};

}  // namespace hcov::server
