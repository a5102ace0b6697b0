#pragma once

#include "core/base/resources.h"
#include "server/cache/cache.h"
#include "server/store/store.h"

namespace hcov::server {

/// Who is asking.
struct Requester {
  std::string user = {};
  /// Requests share entries only within one namespace. Empty for the common one.
  std::string key_namespace = {};
};

/// "memory", "disk" or "built".
std::string_view CacheOutcomeName(CacheOutcome outcome);

/// The key under which the store keeps the cache entry with this key.
std::string StoredEntryKey(const Key& key);

/// One request's use of the server's cache, store and memory.
class Job final : public Resources {
 public:
  /// `store` is null for none.
  Job(Cache& cache, Store* store, const Context& context, Requester requester)
      : Resources(context), cache_(cache), store_(store), requester_(std::move(requester)) {}

  void RequireFits(std::string_view what, double bytes) const override;
  Lease Reserve(std::string_view what, double bytes) const override;
  bool Has(const Key& key, Place place) const override;
  void MarkUsed(const Key& key) const override;
  void RunInTurn(const Key& key, const std::function<void()>& work) override;
  Matrix MultiplyTogether(const void* identity, const Multiplier& multiply,
                          ConstMatrixRef x) const override;

 private:
  Entry Find(const Key& key, const EntryInfo& info) override;
  Entry Add(const Key& key, const EntryInfo& info, const Maker& make) override;
  bool Load(const Key& key, std::string_view what, double bytes,
            const std::function<bool(Reader&)>& load) override;
  void Save(const Key& key, const std::shared_ptr<const void>& value,
            const std::function<void(Writer&)>& save) override;

  /// The key in the requester's namespace.
  Key Scoped(const Key& key) const;

  Cache& cache_;
  Store* store_;
  Requester requester_;
};

}  // namespace hcov::server
