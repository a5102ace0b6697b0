#include "server/cache/cache.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>

#include "server/cache/memory.h"

namespace hcov::server {
namespace {

// Charged on top of an entry's own size, so that tiny entries are bounded too.
constexpr std::size_t kBookkeepingBytes = 1024;
constexpr std::chrono::milliseconds kWaiterPollPeriod(20);

}  // namespace

// A build in progress. The cache's mutex guards all but `waiters`.
struct Cache::Flight {
  std::atomic<int> waiters = 0;
  std::condition_variable finished;
  bool done = false;
  Entry entry;  // Stays empty if the build fails or is cancelled.
  std::exception_ptr failure;
  std::string stage;
  double fraction = 0;
};

Cache::Reservation::~Reservation() {
  const std::lock_guard lock(cache_.mutex_);
  cache_.reserved_ -= bytes_;
}

Cache::Cache(std::size_t memory) : resting_limit_(memory / 2), working_limit_(memory / 10 * 9) {}

Cache::Entry Cache::Find(const Key& key) {
  const std::lock_guard lock(mutex_);
  return FindLocked(key);
}

void Cache::Insert(const Key& key, const Entry& entry) {
  const std::lock_guard lock(mutex_);
  InsertLocked(key, entry);
}

Cache::Entry Cache::GetOrBuild(const Key& key, const Context& context, const Builder& build) {
  std::unique_lock lock(mutex_);
  while (true) {
    if (Entry entry = FindLocked(key)) return entry;
    const auto running = flights_.find(key);
    if (running == flights_.end()) break;
    const std::shared_ptr<Flight> flight = running->second;
    // Empty if the build was cancelled just before this request joined it.
    if (Entry entry = Await(*flight, context, lock)) return entry;
  }
  const auto flight = std::make_shared<Flight>();
  flights_.emplace(key, flight);
  lock.unlock();
  return Build(key, *flight, context, build);
}

Cache::Entry Cache::Build(const Key& key, Flight& flight, const Context& context,
                          const Builder& build) {
  const auto land = [&](const Entry& entry, std::exception_ptr failure) {
    const std::lock_guard lock(mutex_);
    flight.done = true;
    flight.entry = entry;
    flight.failure = std::move(failure);
    flight.finished.notify_all();
    flights_.erase(key);
    if (entry) InsertLocked(key, entry);
  };
  try {
    const Context shared = {
        .on_progress =
            [&](std::string_view stage, double fraction) {
              if (context.on_progress) context.on_progress(stage, fraction);
              if (flight.waiters == 0) return;
              const std::lock_guard lock(mutex_);
              flight.stage = stage;
              flight.fraction = fraction;
            },
        .is_cancelled =
            [&] { return flight.waiters == 0 && context.is_cancelled && context.is_cancelled(); }};
    shared.ThrowIfCancelled();
    Entry entry = build(shared);
    land(entry, nullptr);
    return entry;
  } catch (const Error& error) {
    land({}, error.code() == ErrorCode::kCancelled ? nullptr : std::current_exception());
    throw;
  } catch (...) {
    land({}, std::current_exception());
    throw;
  }
}

Cache::Entry Cache::Await(Flight& flight, const Context& context,
                          std::unique_lock<std::mutex>& lock) {
  ++flight.waiters;
  try {
    while (!flight.finished.wait_for(lock, kWaiterPollPeriod, [&] { return flight.done; })) {
      const std::string stage = flight.stage.empty() ? "waiting for a build" : flight.stage;
      const double fraction = flight.fraction;
      lock.unlock();
      context.Report(stage, fraction);
      lock.lock();
    }
  } catch (...) {
    --flight.waiters;
    throw;
  }
  if (flight.failure) std::rethrow_exception(flight.failure);
  return flight.entry;
}

void Cache::RequireFits(std::string_view what, double bytes) const {
  if (bytes <= static_cast<double>(working_limit_)) return;
  Fail(ErrorCode::kResourceExhausted, "{}; that needs about {} of memory, and the server has {}",
       what, FormatBytes(bytes), FormatBytes(static_cast<double>(working_limit_)));
}

Cache::Reservation Cache::Reserve(std::string_view what, double bytes) {
  RequireFits(what, bytes);
  const auto wanted = static_cast<std::size_t>(bytes);
  const std::lock_guard lock(mutex_);
  if (reserved_ + wanted <= working_limit_) EvictDownTo(working_limit_ - reserved_ - wanted);
  if (held_ + reserved_ + wanted > working_limit_) {
    const std::string message =
        fmt::format("{}; that needs about {} of memory, and {} of the server's {} is in use", what,
                    FormatBytes(bytes), FormatBytes(static_cast<double>(held_ + reserved_)),
                    FormatBytes(static_cast<double>(working_limit_)));
    // With no other work under way, what remains is what this request itself holds.
    if (reserved_ == 0) throw Error(ErrorCode::kResourceExhausted, message);
    throw Busy(message + "; try again later");
  }
  reserved_ += wanted;
  return {*this, wanted};
}

Cache::Entry Cache::FindLocked(const Key& key) {
  const auto found = index_.find(key);
  if (found == index_.end()) return {};
  entries_.splice(entries_.end(), entries_, found->second);
  return found->second->second;
}

void Cache::InsertLocked(const Key& key, const Entry& entry) {
  if (FindLocked(key)) return;
  Entries added = {{key, entry}};
  index_.emplace(key, added.begin());
  entries_.splice(entries_.end(), added);
  held_ += entry.bytes + kBookkeepingBytes;
  EvictDownTo(resting_limit_);
}

// Dropping an entry that a request or another entry holds would free nothing, so those stay.
void Cache::EvictDownTo(std::size_t bytes) {
  auto oldest = entries_.begin();
  while (held_ > bytes && oldest != entries_.end()) {
    const auto& [key, entry] = *oldest;
    if (entry.value.use_count() > 1) {
      ++oldest;
      continue;
    }
    const bool releases_others = entry.inherited_bytes > 0;
    held_ -= entry.bytes + kBookkeepingBytes;
    index_.erase(key);
    oldest = entries_.erase(oldest);
    if (releases_others) oldest = entries_.begin();
  }
}

}  // namespace hcov::server
