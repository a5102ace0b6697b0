#pragma once

#include <gtest/gtest.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <functional>
#include <future>
#include <thread>
#include <vector>

#include "server/cache/cache.h"

namespace hcov::server {

inline constexpr std::size_t kMiB = 1 << 20;

inline Cache::Entry MakeEntry(int value, std::size_t bytes = 0) {
  return {std::make_shared<const int>(value), bytes};
}

/// Ends the program if the condition does not come true, since threads would be left hanging.
inline void WaitUntil(const std::function<bool()>& condition) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::minutes(1);
  while (!condition()) {
    if (std::chrono::steady_clock::now() > deadline) {
      ADD_FAILURE() << "waited in vain";
      std::abort();
    }
    std::this_thread::sleep_for(std::chrono::microseconds(200));
  }
}

inline void WaitFor(const std::atomic<bool>& flag) {
  WaitUntil([&] { return flag.load(); });
}

/// Work on another thread. Whatever waits polls its context, which shows that it is waiting.
class Request {
 public:
  explicit Request(const std::function<void(const Context&)>& work)
      : result_(std::async(std::launch::async, [this, work] {
          work({.on_progress = [&](auto, auto) { waiting = true; },
                .is_cancelled =
                    [&] {
                      polled = true;
                      return cancelled.load();
                    }});
        })) {}

  /// Waits for the end, and throws what the work threw.
  void Rethrow() { result_.get(); }

  /// "done", "busy", "cancelled", "exhausted", or the message of another failure.
  std::string Outcome() {
    try {
      result_.get();
      return "done";
    } catch (const Busy&) {
      return "busy";
    } catch (const Error& error) {
      if (error.code() == ErrorCode::kCancelled) return "cancelled";
      return error.code() == ErrorCode::kResourceExhausted ? "exhausted" : error.what();
    } catch (const std::exception& error) {
      return error.what();
    }
  }

  std::atomic<bool> waiting = false;
  std::atomic<bool> polled = false;
  std::atomic<bool> cancelled = false;

 private:
  std::future<void> result_;
};

inline void OnThreads(int count, const std::function<void(int)>& body) {
  std::vector<std::jthread> threads;
  for (int i = 0; i < count; ++i) threads.emplace_back(body, i);
}

}  // namespace hcov::server
