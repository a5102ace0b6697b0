// The part of Cache that sets memory aside for work, and queues the work that has to wait for it.

#include <algorithm>
#include <exception>
#include <tuple>
#include <utility>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "server/cache/cache.h"
#include "server/cache/memory.h"

namespace hcov::server {
namespace {

constexpr std::size_t kLongestQueue = 64;
// Entries fall out of use without notice, and cancellation gives none either.
constexpr std::chrono::milliseconds kPollPeriod(20);
// With nothing running that could make room, the order of the queue is dropped after the first of
// these times, and one request gives way after the second.
constexpr std::chrono::milliseconds kStallBeforePassing(100);
constexpr std::chrono::milliseconds kStallBeforeGivingWay(1000);
constexpr std::chrono::seconds kStarvationBeforeYielding(1);
// For a client to move a mebibyte. After the first of these times its request gives up the room
// that it has not filled, and after the second it is ended.
constexpr std::chrono::seconds kClientStall(2);
constexpr std::chrono::seconds kLongestClientStall(30);

std::string Format(std::size_t bytes) { return FormatBytes(static_cast<double>(bytes)); }

}  // namespace

struct Cache::Waiter {
  Worker& worker;
  std::size_t bytes;
  Clock::time_point since = Clock::now();
  Clock::time_point stalled_since = since;     ///< Since nothing that runs could make room.
  Clock::time_point starved_since = since;     ///< Since only later work has been in its way.
  Clock::time_point deadlocked_since = since;  ///< Only the oldest waiter looks.
  bool awaits_client = false;                  ///< Another's stalled client holds memory.
};

Cache::Worker& Cache::Enter() {
  Worker& worker = workers_[std::this_thread::get_id()];
  ++worker.holds;
  return worker;
}

void Cache::Leave(std::thread::id thread) {
  if (--workers_.at(thread).holds == 0) workers_.erase(thread);
}

void Cache::TakeAtOnce(Worker& worker, std::size_t bytes, Lock& lock) {
  reserved_ += bytes;
  worker.bytes += bytes;
  // Where work has taken the room, emptying the cache would not give it back.
  if (shelf_.MayShrinkTo(RoomForEntries(0))) EvictDownTo([&] { return RoomForEntries(0); }, lock);
}

void Cache::KeepSpare(Worker& worker, std::size_t most) {
  if (worker.spare <= most) return;
  const std::size_t freed = std::exchange(worker.spare, most) - most;
  worker.bytes -= freed;
  reserved_ -= freed;
  room_changed_.notify_all();
}

void Cache::RequireFits(std::string_view what, double bytes) const {
  const Lock lock(mutex_);
  RequireFitsBeside(what, bytes, 0);
}

void Cache::RequireFitsBeside(std::string_view what, double bytes, std::size_t own) const {
  const double needed = bytes + static_cast<double>(own);
  const std::size_t pinned = shelf_.pinned_bytes();
  if (needed <= static_cast<double>(working_limit_ - pinned)) return;
  Fail(ErrorCode::kResourceExhausted, "{}; that needs about {} of memory, and the server has {}{}",
       what, FormatBytes(needed), Format(working_limit_ - pinned),
       pinned > 0 ? " beside " + Format(pinned) + " of pinned entries" : "");
}

Cache::Reservation Cache::Reserve(std::string_view what, double bytes, const Context& context) {
  Lock lock(mutex_);
  Worker& worker = Enter();
  try {
    RequireFitsBeside(what, bytes, worker.bytes - worker.spare);
    worker.awaits_client_since.reset();
    Waiter waiter = {worker, static_cast<std::size_t>(bytes)};
    const std::size_t reused = std::min(worker.spare, waiter.bytes);
    // Small work stays responsive, and work that holds memory frees it only by going on.
    const bool may_pass = queue_.empty() || IsSmall(waiter.bytes) || !IsSmall(worker.holding());
    if (may_pass && TryTake(worker, waiter.bytes - reused, lock)) {
      worker.spare -= reused;
    } else {
      KeepSpare(worker, 0);
      Queue(what, waiter, context, lock);
    }
    return {*this, waiter.bytes};
  } catch (...) {
    Leave(std::this_thread::get_id());
    throw;
  }
}

void Cache::Release(std::thread::id thread, std::size_t bytes) {
  const Lock lock(mutex_);
  Worker& worker = workers_.at(thread);
  worker.spare += bytes;
  if (!worker.has_account) KeepSpare(worker, 0);
  Leave(thread);
}

std::size_t Cache::RoomForEntries(std::size_t wanted) const {
  return working_limit_ - std::min(working_limit_, reserved_ + wanted);
}

bool Cache::TryTake(Worker& worker, std::size_t bytes, Lock& lock) {
  if (bytes == 0) return true;
  // Work that has to wait anyway must not empty the cache.
  if (reserved_ + bytes > working_limit_ || !shelf_.MayShrinkTo(RoomForEntries(bytes)))
    return false;
  EvictDownTo([&] { return RoomForEntries(bytes); }, lock);
  if (shelf_.bytes() + reserved_ + bytes > working_limit_) return false;
  reserved_ += bytes;
  worker.bytes += bytes;
  return true;
}

void Cache::Queue(std::string_view what, Waiter& waiter, const Context& context, Lock& lock) {
  if (queue_.size() >= kLongestQueue) {
    throw Busy(fmt::format("{}, with {} requests waiting for it; try again later",
                           DescribeShortage(what, waiter.bytes), queue_.size()));
  }
  Worker& worker = waiter.worker;
  // A request keeps its seniority from one reservation to the next.
  const auto is_newer = [&](const Waiter* other) { return other->worker.since > worker.since; };
  const auto place = queue_.insert(std::ranges::find_if(queue_, is_newer), &waiter);
  worker.blocked = true;
  std::exception_ptr failure;
  try {
    while (true) {
      Survey(waiter);
      const Clock::duration stalled = Clock::now() - waiter.stalled_since;
      const bool its_turn = place == queue_.begin() || IsSmall(waiter.bytes) ||
                            !IsSmall(worker.holding()) || stalled > kStallBeforePassing;
      if (its_turn && TryTake(worker, waiter.bytes, lock)) break;
      if (place != queue_.begin() || !IsDeadlocked()) waiter.deadlocked_since = Clock::now();
      const Waiter& oldest = *queue_.front();
      if ((stalled > kStallBeforeGivingWay && !waiter.awaits_client) ||
          Clock::now() - oldest.deadlocked_since > kStallBeforeGivingWay) {
        GiveWayIfChosen(what, waiter);
      }
      room_changed_.wait_for(lock, kPollPeriod);
      lock.unlock();
      context.Report("waiting for memory", 0);
      lock.lock();
    }
  } catch (...) {
    if (!lock) lock.lock();
    failure = std::current_exception();
  }
  queue_.erase(place);
  if (failure && !queue_.empty()) queue_.front()->deadlocked_since = Clock::now();
  worker.blocked = false;
  worker.queued += Clock::now() - waiter.since;
  for (Waiter* other : queue_) other->stalled_since = Clock::now();
  room_changed_.notify_all();
  if (failure) std::rethrow_exception(failure);
}

// Looks at what stands in a waiter's way, and presses clients that have stalled.
void Cache::Survey(Waiter& waiter) {
  const Clock::time_point now = Clock::now();
  if (background_.use_count() > 1) waiter.stalled_since = now;
  waiter.awaits_client = false;
  std::size_t older = 0;
  for (auto& [thread, other] : workers_) {
    if (other.blocked || !other.is_working) continue;
    const bool is_older = other.since <= waiter.since;
    const Clock::duration pause = now - other.awaits_client_since.value_or(now);
    if (pause > kClientStall) {
      KeepSpare(other, 0);
      waiter.awaits_client = true;
      const bool is_in_the_way = now - waiter.stalled_since > kStallBeforePassing;
      if (pause > kLongestClientStall && is_in_the_way && other.cut_off) other.cut_off();
    } else if (is_older || !IsSmall(other.holding())) {
      // Small work that came later does not count, or a stream of it would hide a deadlock.
      waiter.stalled_since = now;
    }
    if (is_older) older += other.holding();
  }
  if (&waiter != queue_.front() ||
      (older > 0 &&
       older + waiter.worker.holding() + waiter.bytes + shelf_.pinned_bytes() > working_limit_)) {
    waiter.starved_since = now;
  }
}

// Whether those that wait hold so much that neither the oldest nor any of the holders could go on,
// even once all other work has ended.
bool Cache::IsDeadlocked() const {
  std::size_t held = 0;
  std::unordered_set<std::string_view> counted;
  for (const auto& [thread, worker] : workers_) {
    if (!worker.blocked) continue;
    held += worker.bytes;
    for (const Key& key : worker.used) {
      const Shelf::Item* item = shelf_.Peek(key);
      const bool is_held =
          item != nullptr && !item->status.pinned && item->entry.value.use_count() > 1;
      if (is_held && counted.insert(key).second) held += item->entry.bytes;
    }
  }
  bool has_other_holder = false;
  for (const Waiter* waiter : queue_) {
    const bool is_oldest = waiter == queue_.front();
    if (!is_oldest && IsSmall(waiter->worker.holding())) continue;
    if (held + shelf_.pinned_bytes() + waiter->bytes <= working_limit_) return false;
    has_other_holder |= !is_oldest;
  }
  return has_other_holder;
}

void Cache::YieldToOlderWork(const Context& context) {
  Lock lock(mutex_);
  const auto starved = [&] {
    return queue_.empty() ? Clock::duration(0) : Clock::now() - queue_.front()->starved_since;
  };
  const Clock::time_point end = Clock::now() + starved();
  while (starved() > kStarvationBeforeYielding && Clock::now() < end) {
    room_changed_.wait_for(lock, kPollPeriod);
    lock.unlock();
    context.Report("waiting for memory", 0);
    lock.lock();
  }
}

// The newest that holds much goes, or failing that the newest, so the oldest gets its turn.
void Cache::GiveWayIfChosen(std::string_view what, const Waiter& waiter) {
  const Waiter* chosen = std::ranges::max(queue_, std::less(), [&](const Waiter* other) {
    return std::tuple(!IsSmall(other->worker.holding()), other->worker.since);
  });
  if (chosen != &waiter) return;
  std::size_t others = 0;
  for (const auto& [thread, other] : workers_)
    others += &other == &waiter.worker ? 0 : other.holding();
  const std::string message = DescribeShortage(what, waiter.bytes);
  // The refusal is final only if the work would not fit with all other requests gone.
  const std::size_t own = reserved_ + waiter.bytes;
  if (own > working_limit_ + others || !shelf_.MayShrinkTo(working_limit_ + others - own)) {
    throw Error(ErrorCode::kResourceExhausted, message);
  }
  throw Busy(message + "; try again later");
}

std::string Cache::DescribeShortage(std::string_view what, std::size_t bytes) const {
  return fmt::format("{}; that needs about {} of memory, and {} of the server's {} is in use", what,
                     Format(bytes), Format(shelf_.bytes() + reserved_), Format(working_limit_));
}

}  // namespace hcov::server
