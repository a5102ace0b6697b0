#include "server/cache/cache.h"

#include <algorithm>
#include <atomic>
#include <exception>
#include <utility>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kWaiterPollPeriod(20);
// What it costs a client to send an array again.
constexpr double kSuppliedBytesPerSecond = 1e8;
constexpr std::size_t kMostTakenAlong = 4096;

}  // namespace

// A build in progress. The cache's mutex guards all that is not atomic.
struct Cache::Flight {
  std::atomic<int> waiters = 0;
  std::atomic<bool> stopped = false;
  std::exception_ptr reason_stopped;
  std::condition_variable finished;
  bool done = false;
  Entry entry;                 // Stays empty if the build fails.
  std::exception_ptr failure;  // Stays empty if another request might fare better.
  std::vector<Key> bases;
  std::string stage;
  double fraction = 0;
};

Cache::Cache(std::size_t memory, bool keeps_little)
    : budget_(memory), working_limit_(memory / 10 * 9), keeps_little_(keeps_little) {}

Cache::Entry Cache::Find(const Key& key, const std::string* user) {
  const Lock lock(mutex_);
  return FindLocked(key, user);
}

Cache::Entry Cache::FindLocked(const Key& key, const std::string* user) {
  const Shelf::Item* item = shelf_.Touch(key, user);
  if (item == nullptr) return {};
  if (user != nullptr && IsCostly(item->status.info)) ++totals_.hits;
  NoteUse(key);
  return item->entry;
}

// An entry can hold only what its build got from the cache, and so can a request.
void Cache::NoteUse(const Key& key) {
  const auto found = workers_.find(std::this_thread::get_id());
  if (found == workers_.end()) return;
  Worker& worker = found->second;
  if (worker.flight != nullptr && std::ranges::count(worker.flight->bases, key) == 0)
    worker.flight->bases.push_back(key);
  if (!worker.has_account) return;
  for (std::vector<Key> pending = {key}; !pending.empty();) {
    const Shelf::Item* item = shelf_.Peek(pending.back());
    pending.pop_back();
    if (item == nullptr || !worker.used.insert(item->status.key).second) continue;
    worker.used_bytes += item->entry.bytes;
    pending.insert(pending.end(), item->bases.begin(), item->bases.end());
  }
  largest_use_ = std::max(largest_use_, worker.used_bytes);
}

void Cache::Insert(const Key& key, const Entry& entry, const EntryInfo& info) {
  const double seconds = static_cast<double>(entry.bytes) / kSuppliedBytesPerSecond;
  Lock lock(mutex_);
  shelf_.Add({.entry = entry,
              .status = {.key = key, .info = info, .build_seconds = seconds},
              .supplied = true});
  shelf_.Touch(key, nullptr);
  // The caller's reservation may still stand for these same bytes.
  EvictDownTo([&] { return RestingLimit(); }, lock);
}

void Cache::Count(const Entry& value) {
  Lock lock(mutex_);
  shelf_.Retire(value);
  EvictDownTo([&] { return RestingLimit(); }, lock);
}

Cache::Entry Cache::GetOrBuild(const Key& key, const Context& context, const Builder& build,
                               const EntryInfo& info, const std::string& user) {
  Lock lock(mutex_);
  while (true) {
    if (Entry entry = FindLocked(key, &user)) return entry;
    const auto running = flights_.find(key);
    if (running == flights_.end()) break;
    const std::shared_ptr<Flight> flight = running->second;
    if (Entry entry = Await(*flight, context, lock)) {
      FindLocked(key, &user);
      return entry;
    }
  }
  Shelf::Item item = {.status = {.key = key, .info = info}};
  if (!user.empty()) item.status.users.insert(user);
  return Build(std::move(item), context, build, lock);
}

Cache::Entry Cache::Build(Shelf::Item item, const Context& context, const Builder& build,
                          Lock& lock) {
  const Key key = item.status.key;
  const auto flight = std::make_shared<Flight>();
  Worker& worker = Enter();
  flights_.emplace(key, flight);
  Flight* const outer = std::exchange(worker.flight, flight.get());
  const Clock::time_point start = Clock::now() - worker.queued;
  const std::size_t spare = worker.spare;
  lock.unlock();

  std::exception_ptr failure;
  bool shared = true;
  try {
    item.entry = Attempt(*flight, context, build, mutex_);
  } catch (const Error& error) {
    failure = std::current_exception();
    shared = error.code() != ErrorCode::kCancelled;
  } catch (const Busy&) {
    failure = std::current_exception();
    shared = false;
  } catch (...) {
    failure = std::current_exception();
  }

  lock.lock();
  const std::chrono::duration<double> elapsed = Clock::now() - worker.queued - start;
  worker.flight = outer;
  KeepSpare(worker, std::min(spare, worker.spare - std::min(worker.spare, item.entry.bytes)));
  Leave(std::this_thread::get_id());
  flight->done = true;
  flight->entry = item.entry;
  if (shared) flight->failure = failure;
  flight->finished.notify_all();
  flights_.erase(key);
  if (failure) std::rethrow_exception(failure);

  if (IsCostly(item.status.info)) ++totals_.builds;
  if (item.entry.inherited_bytes > 0) item.bases = std::move(flight->bases);
  item.status.build_seconds = elapsed.count();
  shelf_.Add(std::move(item));
  NoteUse(key);
  Trim(lock);
  room_changed_.notify_all();
  return flight->entry;
}

Cache::Entry Cache::Attempt(Flight& flight, const Context& context, const Builder& build,
                            std::mutex& mutex) {
  Context shared = context;
  shared.on_progress = [&](std::string_view stage, double fraction) {
    if (context.on_progress) context.on_progress(stage, fraction);
    if (flight.waiters == 0) return;
    const Lock lock(mutex);
    flight.stage = stage;
    flight.fraction = fraction;
  };
  shared.is_cancelled = [&] {
    return flight.stopped ||
           (flight.waiters == 0 && context.is_cancelled && context.is_cancelled());
  };
  try {
    shared.ThrowIfCancelled();
    return build(shared);
  } catch (const Error& error) {
    if (error.code() != ErrorCode::kCancelled || !flight.stopped) throw;
    std::rethrow_exception(flight.reason_stopped);
  }
}

Cache::Entry Cache::Await(Flight& flight, const Context& context, Lock& lock) {
  Worker& worker = Enter();
  worker.blocked = true;
  KeepSpare(worker, 0);
  ++flight.waiters;
  std::exception_ptr failure;
  try {
    while (!flight.finished.wait_for(lock, kWaiterPollPeriod, [&] { return flight.done; })) {
      const std::string stage = flight.stage.empty() ? "waiting for a build" : flight.stage;
      const double fraction = flight.fraction;
      lock.unlock();
      context.Report(stage, fraction);
      lock.lock();
    }
    failure = flight.failure;
  } catch (...) {
    if (!lock) lock.lock();
    failure = std::current_exception();
  }
  --flight.waiters;
  worker.blocked = false;
  Leave(std::this_thread::get_id());
  if (failure) std::rethrow_exception(failure);
  return flight.entry;
}

// Freeing gigabytes takes long, so it happens without the lock, and the target may move meanwhile.
void Cache::EvictDownTo(const std::function<std::size_t()>& target, Lock& lock) {
  while (true) {
    Shelf::Removed removed = shelf_.EvictTowards(target());
    if (removed.empty()) return;
    totals_.evictions += std::ssize(removed);
    lock.unlock();
    removed.clear();
    lock.lock();
  }
}

std::size_t Cache::RestingLimit() const {
  const std::size_t most = budget_ / 4 * 3;
  return keeps_little_ ? std::clamp(2 * largest_use_, budget_ / 4, most) : most;
}

void Cache::Trim(Lock& lock) {
  EvictDownTo([&] { return std::min(RestingLimit(), RoomForEntries(0)); }, lock);
}

void Cache::Shed(std::size_t bytes) {
  Lock lock(mutex_);
  const std::size_t target = shelf_.bytes() - std::min(bytes, shelf_.bytes());
  EvictDownTo([&] { return target; }, lock);
}

bool Cache::StopLargestBuild() {
  const Lock lock(mutex_);
  const Worker* largest = nullptr;
  for (const auto& [thread, worker] : workers_) {
    if (worker.blocked || worker.flight == nullptr || worker.flight->stopped) continue;
    if (largest == nullptr || worker.bytes > largest->bytes) largest = &worker;
  }
  if (largest == nullptr) return false;
  const std::string message = fmt::format(
      "model: a build estimated at {} took the server past its memory of {}",
      FormatBytes(static_cast<double>(largest->bytes)), FormatBytes(static_cast<double>(budget_)));
  const bool alone = CountLargeHolders() == (IsSmall(largest->holding()) ? 0 : 1);
  largest->flight->reason_stopped =
      alone
          ? std::make_exception_ptr(Error(ErrorCode::kResourceExhausted,
                                          message + "; loosen the tolerance or use fewer unknowns"))
          : std::make_exception_ptr(Busy(message + " beside other work; try again later"));
  largest->flight->stopped = true;
  return true;
}

int Cache::CountLargeHolders() const {
  return static_cast<int>(std::ranges::count_if(
      workers_, [&](const auto& record) { return !IsSmall(record.second.holding()); }));
}

bool Cache::IsCrowded() const {
  const Lock lock(mutex_);
  return CountLargeHolders() > 1;
}

std::vector<EntryStatus> Cache::List() const {
  Lock lock(mutex_);
  std::vector<EntryStatus> listed = shelf_.List();
  lock.unlock();
  std::ranges::sort(listed, std::greater(), &EntryStatus::last_use);
  return listed;
}

std::optional<EntryStatus> Cache::Status(const Key& key) const {
  const Lock lock(mutex_);
  const Shelf::Item* item = shelf_.Peek(key);
  if (item == nullptr || item->status.info.kind.empty()) return std::nullopt;
  return item->status;
}

bool Cache::Pin(const Key& key, bool pinned) {
  const Lock lock(mutex_);
  const Shelf::Item* item = shelf_.Peek(key);
  if (item == nullptr) return false;
  const std::size_t total = shelf_.pinned_bytes() + item->entry.total_bytes();
  if (pinned && !item->status.pinned && total > budget_ / 2) {
    Fail(ErrorCode::kResourceExhausted,
         "pin: {} would be pinned; pins may take half of the server's memory, {}",
         FormatBytes(static_cast<double>(total)), FormatBytes(static_cast<double>(budget_) / 2));
  }
  shelf_.SetPinned(key, pinned);
  return true;
}

bool Cache::Evict(const Key& key) {
  Lock lock(mutex_);
  std::erase_if(taken_along_, [&](const EntryStatus& entry) { return entry.key == key; });
  Shelf::Removed removed = shelf_.Remove(key, taken_along_);
  while (taken_along_.size() > kMostTakenAlong) taken_along_.pop_front();
  if (removed.empty()) return false;
  totals_.evictions += std::ssize(removed);
  lock.unlock();
  removed.clear();
  lock.lock();
  shelf_.ForgetRetired();
  return true;
}

std::vector<EntryStatus> Cache::ListTakenAlong() const {
  const Lock lock(mutex_);
  return {taken_along_.begin(), taken_along_.end()};
}

CacheCounters Cache::counters() const {
  const Lock lock(mutex_);
  CacheCounters counters = totals_;
  counters.budget_bytes = budget_;
  counters.entry_bytes = shelf_.bytes();
  counters.pinned_bytes = shelf_.pinned_bytes();
  counters.reserved_bytes = reserved_;
  counters.entries = shelf_.size();
  counters.waiting = queue_.size();
  return counters;
}

}  // namespace hcov::server
