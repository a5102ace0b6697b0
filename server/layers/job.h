#pragma once

#include <chrono>
#include <functional>
#include <string>
#include <vector>

#include "core/operator/method.h"
#include "server/cache/cache.h"

namespace hcov::server {

class Store;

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
  bool built = false;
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

/// One request's use of the cache, and the report that comes of it. For one thread.
class Job {
 public:
  /// `store` is null for none.
  Job(Cache& cache, Store* store, const Context& context, Requester requester)
      : cache_(cache), store_(store), context_(&context), requester_(std::move(requester)) {}
  Job(Cache& cache, const Context& context) : Job(cache, nullptr, context, {}) {}

  Cache& cache() const { return cache_; }
  /// Within a build, the context of all the requests that wait for it.
  const Context& context() const { return *context_; }

  const Requester& requester() const { return requester_; }
  /// The key in the requester's namespace. Job's own methods apply this to the keys they are given.
  Key Scoped(const Key& key) const;

  /// Sets memory aside, waiting for it if need be. `what` reads "field: value".
  Cache::Reservation Reserve(std::string_view what, double bytes) const;

  /// Gets a costly entry. If this request has to call `build`, its report says so.
  template <typename T>
  Cached<T> Build(const Key& key, const std::function<Cached<T>()>& build) {
    return Derive<T>(key, [&] {
      report_.built = true;
      report_.cache = CacheOutcome::kBuilt;
      return build();
    });
  }

  /// Gets an entry that only converts or checks input, which does not count as a build.
  template <typename T>
  Cached<T> Derive(const Key& key, const std::function<Cached<T>()>& derive) {
    return Get(key, [&] { return derive().template As<void>(); }).template As<T>();
  }

  /// Runs `work`. The first request with this key goes ahead of those that arrive meanwhile, so
  /// that one request does a whole chain of builds and the rest find them done.
  void RunInTurn(const Key& key, const std::function<void()>& work);

  void Warn(std::string warning) { report_.warnings.push_back(std::move(warning)); }

  /// Records what the answer rests on and what it achieved, with a warning if that falls short.
  void Conclude(Method method, std::size_t bytes, double error, double tolerance);
  const Report& report() const { return report_; }

 private:
  using Clock = std::chrono::steady_clock;

  Cache::Entry Get(const Key& key, const std::function<Cache::Entry()>& build);
  Cache::Entry Share(const Key& key, const std::function<Cache::Entry()>& build);

  Cache& cache_;
  Store* store_;
  const Context* context_;
  Requester requester_;
  Clock::time_point start_ = Clock::now();
  Report report_;
};

}  // namespace hcov::server
