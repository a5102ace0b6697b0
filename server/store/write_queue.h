#pragma once

#include <atomic>
#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <optional>
#include <string>
#include <thread>

namespace hcov::server::store {

/// A bounded queue of writes, and the thread that runs them in order.
class WriteQueue {
 public:
  /// Must not throw, and should end soon once `stopping` is set.
  using Write = std::function<void(const std::atomic<bool>& stopping)>;

  WriteQueue() = default;
  ~WriteQueue();

  /// False if the queue is full.
  bool Push(std::string key, Write write);
  /// Forgets the writes of this key that have not begun, and waits for one that has.
  void Cancel(const std::string& key);
  /// False if writes remain after this long.
  bool Drain(double seconds);
  std::size_t size() const;

 private:
  void Run();

  mutable std::mutex mutex_;
  std::condition_variable changed_;
  std::deque<std::pair<std::string, Write>> waiting_;
  std::optional<std::string> writing_;  ///< The key of the write under way.
  std::atomic<bool> stopping_ = false;
  std::thread thread_{[this] { Run(); }};
};

}  // namespace hcov::server::store
