#include "server/store/write_queue.h"

#include <chrono>
#include <utility>

namespace hcov::server::store {
namespace {

constexpr std::size_t kMostWaiting = 4096;

}  // namespace

WriteQueue::~WriteQueue() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  changed_.notify_all();
  thread_.join();
}

bool WriteQueue::Push(std::string key, Write write) {
  const std::lock_guard lock(mutex_);
  if (waiting_.size() >= kMostWaiting) return false;
  waiting_.emplace_back(std::move(key), std::move(write));
  changed_.notify_all();
  return true;
}

void WriteQueue::Cancel(const std::string& key) {
  std::unique_lock lock(mutex_);
  std::erase_if(waiting_, [&](const auto& write) { return write.first == key; });
  changed_.notify_all();
  changed_.wait(lock, [&] { return writing_ != key; });
}

bool WriteQueue::Drain(double seconds) {
  std::unique_lock lock(mutex_);
  return changed_.wait_for(lock, std::chrono::duration<double>(seconds),
                           [&] { return waiting_.empty() && !writing_; });
}

std::size_t WriteQueue::size() const {
  const std::lock_guard lock(mutex_);
  return waiting_.size() + (writing_ ? 1 : 0);
}

void WriteQueue::Run() {
  std::unique_lock lock(mutex_);
  while (true) {
    changed_.wait(lock, [&] { return stopping_ || !waiting_.empty(); });
    if (stopping_) return;
    const Write write = std::move(waiting_.front().second);
    writing_ = std::move(waiting_.front().first);
    waiting_.pop_front();
    lock.unlock();
    write(stopping_);
    lock.lock();
    writing_.reset();
    changed_.notify_all();
  }
}

}  // namespace hcov::server::store
