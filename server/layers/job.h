#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "core/operator/method.h"
#include "server/cache/cache.h"
#include "server/store/store.h"

namespace hcov::server {

/// Who is asking.
struct Requester {
  std::string user = {};
  /// Requests share entries only within one namespace. Empty for the common one.
  std::string key_namespace = {};
};

/// The slowest source of the costly entries that an answer rests on.
enum class CacheOutcome : std::uint8_t { kMemory, kDisk, kBuilt };

/// "memory", "disk" or "built".
std::string_view CacheOutcomeName(CacheOutcome outcome);

/// The key under which the store keeps the cache entry with this key.
std::string StoredEntryKey(const Key& key);

/// How an answer was reached.
struct Report {
  Method method = Method::kAuto;
  CacheOutcome cache = CacheOutcome::kMemory;
  std::size_t bytes = 0;
  double error_estimate = 0;
  std::vector<std::string> warnings;
  double build_seconds = 0;
  double compute_seconds = 0;
};

/// Wraps a value for the cache.
template <typename T>
Cached<T> MakeCached(T value, std::size_t bytes = 0) {
  return {std::make_shared<const T>(std::move(value)), bytes};
}

/// The two ways to come by a costly value.
template <typename T>
struct Recipe {
  using Value = std::shared_ptr<const T>;

  std::string what;  ///< Names the work in a refusal, as "field: value".
  double build_bytes = 0;
  double load_bytes = 0;  ///< A load is also given as much as its file holds.
  /// Null to try the store alone.
  std::function<Value()> build = nullptr;
  /// Returns null if what was saved no longer serves.
  std::function<Value(Reader&)> load = nullptr;
  /// Runs after the request has gone.
  void (*save)(const T&, Writer&) = nullptr;
  /// Null if every value is.
  bool (*is_worth_saving)(const T&) = nullptr;
};

/// One request's use of the cache and the store, and the report that comes of it. For one thread.
class Job {
 public:
  enum class Place : std::uint8_t { kMemory, kDisk };

  /// `store` is null for none.
  Job(Cache& cache, Store* store, const Context& context, Requester requester)
      : cache_(cache), store_(store), context_(&context), requester_(std::move(requester)) {}

  Cache& cache() const { return cache_; }
  /// Within a build, the context of all the requests that wait for it.
  const Context& context() const { return *context_; }
  /// The same, with a memory limit of at least `bytes`: for a build that has reserved so much.
  Context ContextFor(double bytes) const;
  const Requester& requester() const { return requester_; }
  /// The key in the requester's namespace. Job's own methods apply this to the keys they are given.
  Key Scoped(const Key& key) const;

  /// Sets memory aside, waiting for it if need be. `what` reads "field: value".
  Cache::Reservation Reserve(std::string_view what, double bytes) const;
  /// Whether work of this size can ever fit in memory.
  bool Fits(double bytes) const;

  /// A file may yet prove damaged, and either may go at any time, so this only guides a choice.
  bool Has(const Key& key, Place place) const;
  /// Keeps the file of an entry that is used through another from ageing.
  void MarkUsed(const Key& key) const;

  /// Gets an entry that only converts or checks input.
  template <typename T>
  Cached<T> Derive(const Key& key, const std::function<Cached<T>()>& derive) {
    return Get<T>(key, {}, derive);
  }

  /// Gets a costly entry. On a miss `make` gets what the entry rests on, and calls LoadOrBuild. If
  /// it returns nothing, so does this.
  template <typename T>
  Cached<T> Get(const Key& key, const EntryInfo& info, const std::function<Cached<T>()>& make) {
    return GetEntry(key, info, [&] { return make().template As<void>(); }).template As<T>();
  }

  /// Loads the value from the store, or else builds it and has it saved. The report says which.
  template <typename T>
  std::shared_ptr<const T> LoadOrBuild(const Key& key, const Recipe<T>& recipe) {
    std::shared_ptr<const T> value;
    const auto load = [&](Reader& reader) { return (value = recipe.load(reader)) != nullptr; };
    if (recipe.load && Load(key, recipe.what, recipe.load_bytes, load)) return value;
    if (!recipe.build) return nullptr;
    const auto room = Reserve(recipe.what, recipe.build_bytes);
    value = recipe.build();
    if (recipe.is_worth_saving == nullptr || recipe.is_worth_saving(*value)) {
      Save(key, value, [save = recipe.save, saved = value.get()](Writer& to) { save(*saved, to); });
    } else {
      built_cheaply_ = true;
    }
    return value;
  }

  /// Runs `work`. The first request with this key goes ahead of those that arrive meanwhile, so
  /// that one request does a whole chain of builds and the rest find them done.
  void RunInTurn(const Key& key, const std::function<void()>& work);

  void Warn(std::string warning) { report_.warnings.push_back(std::move(warning)); }
  /// For work that starts again.
  void SetWarnings(std::vector<std::string> warnings) { report_.warnings = std::move(warnings); }

  /// Records what the answer rests on and what it achieved, with a warning if that falls short.
  void Conclude(Method method, std::size_t bytes, double error, double tolerance);
  const Report& report() const { return report_; }

 private:
  using Clock = std::chrono::steady_clock;
  using Maker = std::function<Cache::Entry()>;

  Cache::Entry GetEntry(const Key& key, const EntryInfo& info, const Maker& make);
  Cache::Entry Share(const Key& scoped, const EntryInfo& info, const Maker& make);
  bool Load(const Key& key, std::string_view what, double bytes,
            const std::function<bool(Reader&)>& load);
  void Save(const Key& key, const std::shared_ptr<const void>& value, Store::Saver save);

  Cache& cache_;
  Store* store_;
  const Context* context_;
  Requester requester_;
  Clock::time_point start_ = Clock::now();
  Report report_;
  bool built_cheaply_ = false;
};

}  // namespace hcov::server
