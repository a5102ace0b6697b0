// The part of Cache that sets memory aside for work, and queues the work that has to wait for it.

#include <algorithm>
#include <exception>
#include <tuple>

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
// these times, and one request gives way after the second. They cover the gaps in which a running
// request holds entries but no reservation.
constexpr std::chrono::milliseconds kStallBeforePassing(100);
constexpr std::chrono::milliseconds kStallBeforeGivingWay(1000);

std::string Format(std::size_t bytes) { return FormatBytes(static_cast<double>(bytes)); }

}  // namespace

struct Cache::Waiter {
  Worker& worker;
  std::size_t bytes;
  Clock::time_point since = Clock::now();
  Clock::time_point stalled_since = since;
};

Cache::Worker& Cache::Enter() {
  Worker& worker = workers_[std::this_thread::get_id()];
  if (worker.holds++ == 0) worker.bytes = ReceivedBy(std::this_thread::get_id());
  return worker;
}

std::size_t Cache::ReceivedBy(std::thread::id thread) const {
  const auto message = received_.find(thread);
  return message == received_.end() ? 0 : message->second;
}

void Cache::Leave(std::thread::id thread) {
  if (--workers_.at(thread).holds == 0) workers_.erase(thread);
}

Cache::Received::Received(Cache& cache, std::string_view what, std::size_t bytes) : cache_(cache) {
  Lock lock(cache.mutex_);
  cache.RequireFitsBeside(what, static_cast<double>(bytes), 0);
  // Where work has taken the room, emptying the cache would not give it back.
  if (cache.shelf_.MayShrinkTo(cache.RoomForEntries(bytes))) {
    cache.EvictDownTo([&] { return cache.RoomForEntries(bytes); }, lock);
  }
  cache.received_.emplace(std::this_thread::get_id(), bytes);
  cache.reserved_ += bytes;
}

Cache::Received::~Received() {
  const Lock lock(cache_.mutex_);
  cache_.reserved_ -= cache_.received_.extract(std::this_thread::get_id()).mapped();
  cache_.room_changed_.notify_all();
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
    RequireFitsBeside(what, bytes, worker.bytes);
    Waiter waiter = {worker, static_cast<std::size_t>(bytes)};
    // Small work stays responsive, and work that holds memory frees it only by going on.
    const bool may_pass = queue_.empty() || IsSmall(waiter.bytes) || !IsSmall(worker.bytes);
    if (!may_pass || !TryTake(worker, waiter.bytes, lock)) Queue(what, waiter, context, lock);
    return {*this, waiter.bytes};
  } catch (...) {
    Leave(std::this_thread::get_id());
    throw;
  }
}

void Cache::Release(std::thread::id thread, std::size_t bytes) {
  const Lock lock(mutex_);
  Worker& worker = workers_.at(thread);
  worker.bytes -= bytes;
  reserved_ -= bytes;
  // A build is about to turn its room into an entry, and wakes the queue then.
  if (worker.flight == nullptr) room_changed_.notify_all();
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
  const auto place = queue_.insert(queue_.end(), &waiter);
  worker.blocked = true;
  std::exception_ptr failure;
  try {
    while (true) {
      if (MayGetRoom(waiter)) waiter.stalled_since = Clock::now();
      const Clock::duration stalled = Clock::now() - waiter.stalled_since;
      const bool its_turn = place == queue_.begin() || IsSmall(waiter.bytes) ||
                            !IsSmall(worker.bytes) || stalled > kStallBeforePassing;
      if (its_turn && TryTake(worker, waiter.bytes, lock)) break;
      if (stalled > kStallBeforeGivingWay) GiveWayIfChosen(what, waiter);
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
  worker.blocked = false;
  worker.queued += Clock::now() - waiter.since;
  for (Waiter* other : queue_) other->stalled_since = Clock::now();
  room_changed_.notify_all();
  if (failure) std::rethrow_exception(failure);
}

// Small work that came later does not count, or a stream of it would hide a deadlock for ever.
bool Cache::MayGetRoom(const Waiter& waiter) const {
  return background_.use_count() > 1 || std::ranges::any_of(workers_, [&](const auto& record) {
           const Worker& other = record.second;
           return !other.blocked && (other.since <= waiter.since || !IsSmall(other.bytes));
         });
}

// The request that holds most goes, or failing that the one that wants most; the newest of equals.
void Cache::GiveWayIfChosen(std::string_view what, const Waiter& waiter) {
  const Waiter* chosen = std::ranges::max(queue_, std::less(), [](const Waiter* other) {
    return std::tuple(other->worker.bytes, other->bytes, other->since);
  });
  if (chosen != &waiter) return;
  const std::string message = DescribeShortage(what, waiter.bytes);
  // With no other work under way, what is in use is what this request itself holds.
  if (workers_.size() == 1 && IsSmall(reserved_ - waiter.worker.bytes)) {
    throw Error(ErrorCode::kResourceExhausted, message);
  }
  throw Busy(message + "; try again later");
}

std::string Cache::DescribeShortage(std::string_view what, std::size_t bytes) const {
  return fmt::format("{}; that needs about {} of memory, and {} of the server's {} is in use", what,
                     Format(bytes), Format(shelf_.bytes() + reserved_), Format(working_limit_));
}

}  // namespace hcov::server
