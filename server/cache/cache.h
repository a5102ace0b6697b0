#pragma once

#include <cstddef>
#include <functional>
#include <list>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <string_view>
#include <unordered_map>

#include "core/base/context.h"
#include "server/cache/key.h"

namespace hcov::server {

/// An immutable value and its size. Holding the value keeps its entry from eviction.
template <typename T>
struct Cached {
  std::shared_ptr<const T> value = nullptr;
  std::size_t bytes = 0;
  std::size_t inherited_bytes = 0;  ///< Of the other entries that the value holds.

  explicit operator bool() const { return value != nullptr; }
  const T* operator->() const { return value.get(); }
  std::size_t total_bytes() const { return bytes + inherited_bytes; }

  template <typename U>
  Cached<U> As() const {
    return {std::static_pointer_cast<const U>(value), bytes, inherited_bytes};
  }
};

/// Work would fit in memory, but not beside what is going on now.
class Busy : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Entries by key, least recently used out first, and the memory of work in progress. Thread-safe.
class Cache {
 public:
  using Entry = Cached<void>;
  using Builder = std::function<Entry(const Context&)>;

  /// Memory set aside for as long as this lives.
  class [[nodiscard]] Reservation {
   public:
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation();

   private:
    friend class Cache;
    Reservation(Cache& cache, std::size_t bytes) : cache_(cache), bytes_(bytes) {}

    Cache& cache_;
    std::size_t bytes_;
  };

  /// Entries at rest may take half of `memory`; entries and work together, nine tenths.
  explicit Cache(std::size_t memory);

  /// Empty on a miss.
  Entry Find(const Key& key);
  void Insert(const Key& key, const Entry& entry);

  /// On a miss, builds on this thread. Concurrent misses wait for that build, follow its progress
  /// and share its failure, which is not kept. It is cancelled only once all of them are.
  Entry GetOrBuild(const Key& key, const Context& context, const Builder& build);

  /// Throws kResourceExhausted if work of this size can never fit. `what` reads "field: value".
  /// Sizes are doubles so that no estimate overflows.
  void RequireFits(std::string_view what, double bytes) const;
  /// As RequireFits; then evicts to make room, and throws Busy if that is not enough.
  Reservation Reserve(std::string_view what, double bytes);

 private:
  struct Flight;
  using Entries = std::list<std::pair<Key, Entry>>;

  Entry Build(const Key& key, Flight& flight, const Context& context, const Builder& build);
  Entry Await(Flight& flight, const Context& context, std::unique_lock<std::mutex>& lock);
  Entry FindLocked(const Key& key);
  void InsertLocked(const Key& key, const Entry& entry);
  void EvictDownTo(std::size_t bytes);

  const std::size_t resting_limit_;
  const std::size_t working_limit_;

  std::mutex mutex_;
  Entries entries_;  ///< Least recently used first.
  std::unordered_map<Key, Entries::iterator> index_;
  std::unordered_map<Key, std::shared_ptr<Flight>> flights_;
  std::size_t held_ = 0;
  std::size_t reserved_ = 0;
};

}  // namespace hcov::server
