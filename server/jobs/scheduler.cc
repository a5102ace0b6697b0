#include "server/jobs/scheduler.h"

#include <oneapi/tbb/task_arena.h>

#include <chrono>
#include <exception>
#include <utility>

#include "core/base/error.h"
#include "server/cache/cache.h"

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPollPeriod(50);

}  // namespace

// Arenas own no threads: oneTBB lends them the pool's, by priority and then in equal shares. Each
// keeps one place for the thread of its request.
struct Scheduler::Arena {
  explicit Arena(bool favoured)
      : tasks(tbb::task_arena::automatic, 1,
              favoured ? tbb::task_arena::priority::normal : tbb::task_arena::priority::low) {}

  tbb::task_arena tasks;
};

Scheduler::Scheduler(const SchedulerLimits& limits) : limits_(limits) {}

Scheduler::~Scheduler() = default;

void Scheduler::Run(const std::string& user, const Context& context,
                    const std::function<void()>& work) {
  context.ThrowIfCancelled();
  Lock lock(mutex_);
  Ticket ticket = {users_[user]};
  queue_.push_back(&ticket);
  ++ticket.user.waiting;
  std::exception_ptr failure;
  try {
    AwaitTurn(ticket, context, lock);
    Execute(ticket.favoured, work, lock);
  } catch (...) {
    if (!lock) lock.lock();
    failure = std::current_exception();
  }
  if (ticket.admitted) {
    --running_;
    --ticket.user.running;
    if (ticket.favoured) ticket.user.has_favoured = false;
  } else {
    queue_.remove(&ticket);
    --ticket.user.waiting;
  }
  if (ticket.user.running + ticket.user.waiting == 0) users_.erase(user);
  Admit();
  if (failure) std::rethrow_exception(failure);
}

void Scheduler::AwaitTurn(Ticket& ticket, const Context& context, Lock& lock) {
  Admit();
  if (ticket.admitted) return;
  if (ticket.user.waiting > limits_.waiting_per_user || std::ssize(queue_) > limits_.waiting) {
    throw Busy(fmt::format("requests: {} running and {} waiting, {} of them yours; try again later",
                           running_, queue_.size() - 1,
                           ticket.user.running + ticket.user.waiting - 1));
  }
  while (!ticket.wake.wait_for(lock, kPollPeriod, [&] { return ticket.admitted; })) {
    lock.unlock();
    context.Report("waiting for a turn", 0);
    lock.lock();
  }
}

void Scheduler::Admit() {
  while (running_ < limits_.running) {
    Ticket* next = nullptr;
    for (Ticket* ticket : queue_) {
      const int to_beat = next != nullptr ? next->user.running : limits_.running_per_user;
      if (ticket->user.running < to_beat) next = ticket;
    }
    if (next == nullptr) return;
    queue_.remove(next);
    --next->user.waiting;
    ++next->user.running;
    ++running_;
    next->admitted = true;
    next->favoured = !std::exchange(next->user.has_favoured, true);
    next->wake.notify_one();
  }
}

void Scheduler::Execute(bool favoured, const std::function<void()>& work, Lock& lock) {
  std::vector<std::unique_ptr<Arena>>& idle = idle_arenas_[favoured];
  if (idle.empty()) idle.push_back(std::make_unique<Arena>(favoured));
  std::unique_ptr<Arena> arena = std::move(idle.back());
  idle.pop_back();
  lock.unlock();
  arena->tasks.execute(work);
  lock.lock();
  idle.push_back(std::move(arena));
}

SchedulerCounters Scheduler::counters() const {
  const Lock lock(mutex_);
  return {.running = running_, .waiting = static_cast<int>(queue_.size())};
}

}  // namespace hcov::server
