#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "server/auth/expected_uploads.h"
#include "server/auth/user.h"
#include "server/cache/cache.h"

namespace hcov::server {

class Store;

/// Raw bytes by their digest, kept once, and the users who have shown that they have them. The
/// bytes live in the cache and the store, which may drop them at any time. Thread-safe.
class Uploads {
 public:
  using Clock = std::chrono::steady_clock;
  /// Returns the next piece of an upload, or nothing at its end.
  using Source = std::function<std::optional<std::string_view>()>;

  struct Header {
    std::string digest;
    std::int64_t size = 0;
    bool one_off = false;
  };

  /// `store` is null for none.
  Uploads(Cache& cache, Store* store, Clock::duration one_off_life = std::chrono::minutes(5))
      : cache_(cache), store_(store), one_off_life_(one_off_life) {}

  /// Refuses bytes that do not match their header. Forgets the user's least recently used uploads
  /// to stay within the quota.
  void Receive(const User& user, const Header& header, const Source& next, const Context& context);

  ExpectedUploads& expected() { return expected_; }
  /// Those that the user has to upload. The request that names them all is expected from now on.
  std::vector<std::string> FindMissing(const User& user, const std::vector<std::string>& digests);

  /// False, or null, unless this user uploaded the bytes. Both refuse a malformed digest.
  bool Has(const User& user, std::string_view field, const std::string& digest);
  SharedBytes Find(const User& user, std::string_view field, const std::string& digest,
                   const Context& context);

  /// For published models, whoever uploaded them. Null if absent.
  SharedBytes Load(const std::string& digest, const Context& context);
  /// The one copy of these bytes, which gives nobody the right to name them.
  SharedBytes Share(const std::string& digest, std::string_view bytes, const Context& context);

 private:
  /// A user's right to name a digest.
  struct Claim {
    std::string digest;
    std::size_t size = 0;
    bool one_off = false;
    Clock::time_point last_use = Clock::now();
  };
  struct Ledger {
    std::list<Claim> claims;  ///< Least recently used first.
    std::map<std::string, std::list<Claim>::iterator> by_digest;
    std::size_t bytes = 0;
  };
  struct Lapse {
    std::string user;
    Claim claim;
    bool was_last = false;
  };

  SharedBytes InMemory(const std::string& digest, const User* user = nullptr);
  SharedBytes Keep(const std::string& digest, const SharedBytes& bytes, const User* user);
  bool MayName(const User& user, const std::string& digest);
  bool Renew(const User& user, const std::string& digest);
  void Grant(const User& user, Claim claim);
  Lapse Revoke(const std::string& user, std::list<Claim>::iterator claim);
  void ExpireOneOffs();
  void Discard(const std::vector<Lapse>& lapses);

  Cache& cache_;
  Store* const store_;
  const Clock::duration one_off_life_;
  ExpectedUploads expected_{cache_};

  std::mutex mutex_;
  std::map<std::string, Ledger> ledgers_;  ///< By user.
  std::map<std::string, int> claimants_;   ///< By digest.
  /// What published models and filters hold, which no eviction may hide.
  std::map<std::string, std::weak_ptr<const std::string>> shared_;
  Clock::time_point next_expiry_ = {};
};

}  // namespace hcov::server
