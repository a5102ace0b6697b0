#pragma once

#include <deque>
#include <map>
#include <unordered_map>
#include <vector>

#include "server/cache/entry.h"

namespace hcov::server {

/// Entries in their order of eviction, which is GreedyDual-Size: a use sets an entry's worth to its
/// rebuild seconds per byte plus the worth of the last entry evicted, so idle entries fall behind.
/// Not thread-safe. It frees no value itself, so that its owner can do so without a lock.
class Shelf {
 public:
  using Entry = Cached<void>;
  using Removed = std::vector<Entry>;

  /// Charged on top of an entry's own size, so that tiny entries are bounded too.
  static constexpr std::size_t kBookkeepingBytes = 1024;

  struct Item {
    Entry entry = {};
    EntryStatus status = {};
    std::vector<Key> bases = {};  ///< The entries that the value may hold.
    bool supplied = false;        ///< Sent by a client, whose request for it is about to follow.
  };

  /// Null if absent.
  const Item* Peek(const Key& key) const;
  /// Does nothing if the key is present.
  void Add(Item item);
  /// Records a use of an entry and its bases: a hit too, if there is a `user`. Null if absent.
  const Item* Touch(const Key& key, const std::string* user);
  /// The entry must be present.
  void SetPinned(const Key& key, bool pinned);
  std::vector<EntryStatus> List() const;

  /// Removes and retires an entry and those that hold it, which it adds to `holders`.
  Removed Remove(const Key& key, std::deque<EntryStatus>& holders);
  /// Counts a value until it is let go.
  void Retire(const Entry& entry);
  /// Removes unused entries until `target` bytes are left. It stops early at one that holds others,
  /// which become unused only once the caller has freed it.
  Removed EvictTowards(std::size_t target);
  /// False if eviction surely cannot get down to `target`.
  bool MayShrinkTo(std::size_t target);
  /// Stops counting the removed values that have since been let go.
  void ForgetRetired();

  std::size_t size() const { return slots_.size(); }
  std::size_t bytes() const { return bytes_; }
  /// With what the pinned entries hold.
  std::size_t pinned_bytes() const { return pinned_bytes_; }

 private:
  using Order = std::multimap<double, const Item*>;
  struct Slot {
    Item item;
    Order::iterator place;
  };
  struct Retired {
    std::weak_ptr<const void> value;
    std::size_t bytes;
  };

  double WorthOf(const Item& item) const;
  Entry Take(const Key& key);

  std::unordered_map<Key, Slot> slots_;
  Order order_;
  std::vector<Retired> retired_;
  double evicted_worth_ = 0;
  std::size_t bytes_ = 0;
  std::size_t pinned_bytes_ = 0;
};

}  // namespace hcov::server
