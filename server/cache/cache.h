#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <list>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <string_view>
#include <thread>
#include <unordered_set>

#include "core/base/cached.h"
#include "hcov/detail/context.h"
#include "server/cache/shelf.h"

namespace hcov::server {

/// Work could be done, but not beside what is going on now.
class Busy : public std::runtime_error {
 public:
  using std::runtime_error::runtime_error;
};

/// Hits, builds and evictions are totals since the start; the first two count costly entries only.
struct CacheCounters {
  std::size_t budget_bytes = 0;
  std::size_t entry_bytes = 0;
  std::size_t pinned_bytes = 0;
  std::size_t reserved_bytes = 0;
  std::size_t entries = 0;
  std::size_t waiting = 0;  ///< Requests in the queue for memory.
  std::int64_t hits = 0;
  std::int64_t builds = 0;  ///< Misses that ended in an entry, loads from disk among them.
  std::int64_t evictions = 0;
};

/// Entries by key and the memory of work in progress, under one budget. Thread-safe. It tells
/// requests apart by their threads, so each must do its builds and reservations on one.
class Cache {
  struct Worker;

 public:
  using Entry = Cached<void>;
  using Builder = std::function<Entry(const Context&)>;

  /// Memory set aside for as long as this lives.
  class [[nodiscard]] Reservation {
   public:
    Reservation(const Reservation&) = delete;
    Reservation& operator=(const Reservation&) = delete;
    ~Reservation() { cache_.Release(thread_, bytes_); }

   private:
    friend class Cache;
    Reservation(Cache& cache, std::size_t bytes) : cache_(cache), bytes_(bytes) {}

    Cache& cache_;
    std::size_t bytes_;
    std::thread::id thread_ = std::this_thread::get_id();
  };

  /// All that one request holds, from its arrival until its reply has left. It must enclose the
  /// builds and reservations of its thread. What those release stays the request's own until it
  /// settles or has to wait, since its results lie there.
  class [[nodiscard]] Account {
   public:
    /// `cut_off` ends the request. It is called, under the cache's lock, if the client stalls for
    /// long while others wait for the memory.
    explicit Account(Cache& cache, std::function<void()> cut_off = nullptr);
    Account(const Account&) = delete;
    Account& operator=(const Account&) = delete;
    ~Account();

    /// Counts what is in memory already. It evicts to make room but never waits, since waiting
    /// would free nothing; other work waits for it. Throws as RequireFits.
    void Add(std::string_view what, std::size_t bytes);
    /// While a request works, others may expect it to end and make room.
    void SetWorking(bool is_working);
    /// The work is over, and has left results of this size.
    void Settle(std::size_t bytes);
    /// The request goes at its client's pace, until that moves or the request reserves.
    void AwaitClient();
    void NoteClientMoved();
    /// With the entries that it has used. For any thread.
    std::size_t bytes() const;

   private:
    Cache& cache_;
    Worker* worker_ = nullptr;
    std::size_t counted_ = 0;
  };

  /// Of `memory`, pins may take half, entries at rest three quarters, and with work nine tenths.
  /// One that `keeps_little` leaves a quarter at rest, or twice what its largest request has used.
  explicit Cache(std::size_t memory, bool keeps_little = false);

  std::size_t budget() const { return budget_; }

  /// Empty on a miss. Finding an entry delays its eviction.
  Entry Find(const Key& key) { return Find(key, nullptr); }
  /// The same, and records a hit by `user`.
  Entry Find(const Key& key, const std::string& user) { return Find(key, &user); }
  /// Adds what a client has sent. For some seconds after each use it is the last to be evicted.
  void Insert(const Key& key, const Entry& entry, const EntryInfo& info = {});
  /// Counts a value that is no entry, for exactly as long as something holds it.
  void Count(const Entry& value);

  /// On a miss, builds on this thread. Concurrent misses wait for that build, follow its progress
  /// and share its failure, which is not kept. It is cancelled only once all of them are.
  Entry GetOrBuild(const Key& key, const Context& context, const Builder& build,
                   const EntryInfo& info = {}, const std::string& user = {});

  /// Throws kResourceExhausted if work of this size can never fit. `what` reads "field: value".
  /// Sizes are doubles so that no estimate overflows.
  void RequireFits(std::string_view what, double bytes) const;
  /// As RequireFits; then evicts to make room, or waits for it. Throws Busy if the queue is full,
  /// or if waiting requests hold what each other need and this one has to give way.
  Reservation Reserve(std::string_view what, double bytes, const Context& context = {});
  /// For a new request, before it takes hold of anything. Waits while later work is all that keeps
  /// the oldest in the queue from its memory, but no longer than that has been so.
  void YieldToOlderWork(const Context& context);
  bool IsSmall(std::size_t bytes) const { return bytes <= budget_ / 32; }
  /// For whatever holds entries outside a request and will let go by itself, such as a write to
  /// disk. While a token lives, requests that lack memory wait rather than give up.
  std::shared_ptr<const void> BackgroundToken() const { return background_; }

  /// Most recently used first.
  std::vector<EntryStatus> List() const;
  /// Nothing if absent or without a kind.
  std::optional<EntryStatus> Status(const Key& key) const;
  /// False if absent. Throws kResourceExhausted if pins would pass their share.
  bool Pin(const Key& key, bool pinned);
  /// Removes an entry and those that hold it, pinned or not. False if absent.
  bool Evict(const Key& key);
  /// The latest entries that went only because Evict took what they held, and that it has not been
  /// asked for since.
  std::vector<EntryStatus> ListTakenAlong() const;
  CacheCounters counters() const;

  /// Evicts this many bytes, or as many as it can.
  void Shed(std::size_t bytes);
  /// Fails the running build with the largest reservation, whoever waits for it. False if none.
  bool StopLargestBuild();
  /// Whether more than one request holds much.
  bool IsCrowded() const;

 private:
  using Clock = std::chrono::steady_clock;
  using Lock = std::unique_lock<std::mutex>;
  struct Flight;
  struct Waiter;

  /// A thread that has an account, or builds, reserves or waits.
  struct Worker {
    std::size_t holding() const { return bytes + used_bytes; }

    int holds = 0;  ///< The accounts, builds, reservations and waits that keep this record.
    std::size_t bytes = 0;
    std::size_t spare = 0;  ///< Part of `bytes`: released, but kept for the account.
    bool has_account = false;
    bool is_working = true;
    bool blocked = false;      ///< It waits for memory, or for another's build.
    Flight* flight = nullptr;  ///< Its innermost build.
    /// The entries that an account may hold.
    std::unordered_set<Key> used = {};
    std::size_t used_bytes = 0;
    std::function<void()> cut_off = nullptr;
    std::optional<Clock::time_point> awaits_client_since = {};
    Clock::time_point since = Clock::now();
    Clock::duration queued = {};
  };

  Entry Find(const Key& key, const std::string* user);
  Entry FindLocked(const Key& key, const std::string* user);
  void NoteUse(const Key& key);
  Entry Build(Shelf::Item item, const Context& context, const Builder& build, Lock& lock);
  static Entry Attempt(Flight& flight, const Context& context, const Builder& build,
                       std::mutex& mutex);
  Entry Await(Flight& flight, const Context& context, Lock& lock);
  void EvictDownTo(const std::function<std::size_t()>& target, Lock& lock);
  void Trim(Lock& lock);
  std::size_t RestingLimit() const;
  int CountLargeHolders() const;

  Worker& Enter();
  void Leave(std::thread::id thread);
  void TakeAtOnce(Worker& worker, std::size_t bytes, Lock& lock);
  void KeepSpare(Worker& worker, std::size_t most);
  void Release(std::thread::id thread, std::size_t bytes);
  void RequireFitsBeside(std::string_view what, double bytes, std::size_t own) const;
  std::size_t RoomForEntries(std::size_t wanted) const;
  bool TryTake(Worker& worker, std::size_t bytes, Lock& lock);
  void Queue(std::string_view what, Waiter& waiter, const Context& context, Lock& lock);
  void Survey(Waiter& waiter);
  bool IsDeadlocked() const;
  void GiveWayIfChosen(std::string_view what, const Waiter& waiter);
  std::string DescribeShortage(std::string_view what, std::size_t bytes) const;

  const std::size_t budget_;
  const std::size_t working_limit_;
  const bool keeps_little_;
  const std::shared_ptr<const void> background_ = std::make_shared<const bool>();

  mutable std::mutex mutex_;
  std::condition_variable room_changed_;
  Shelf shelf_;
  std::unordered_map<Key, std::shared_ptr<Flight>> flights_;
  std::unordered_map<std::thread::id, Worker> workers_;
  std::list<Waiter*> queue_;  ///< Oldest first.
  std::size_t reserved_ = 0;
  std::size_t largest_use_ = 0;
  std::deque<EntryStatus> taken_along_;
  CacheCounters totals_;
};

}  // namespace hcov::server
