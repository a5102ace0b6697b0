#include "server/standard_error.h"

#include <poll.h>
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <condition_variable>
#include <cstdint>
#include <mutex>
#include <string_view>
#include <thread>
#include <utility>

#include "server/metrics/log.h"

namespace hcov::server {
namespace {

constexpr std::size_t kMostWaitingBytes = std::size_t{1} << 20;
// A reader that takes longer than this counts as stalled, until it has caught up.
constexpr std::chrono::milliseconds kPatience(200);

// A line at a time, since a pipe keeps only short writes whole among those of other processes.
void WriteAll(std::string_view text) {
  while (!text.empty()) {
    const ssize_t count = write(STDERR_FILENO, text.data(), text.find('\n') + 1);
    if (count >= 0) {
      text.remove_prefix(count);
    } else if (errno == EAGAIN) {
      pollfd output = {.fd = STDERR_FILENO, .events = POLLOUT, .revents = 0};
      poll(&output, 1, -1);
    } else if (errno != EINTR) {
      return;
    }
  }
}

class Writer {
 public:
  Writer() {
    std::thread([this] { Run(); }).detach();
  }

  void Add(const std::string& line) {
    std::unique_lock lock(mutex_);
    const std::uint64_t number = ++added_;
    if (waiting_.size() < kMostWaitingBytes) {
      waiting_ += line + '\n';
    } else {
      ++dropped_;
    }
    more_.notify_one();
    if (!progress_.wait_for(lock, kPatience, [&] { return is_stalled_ || written_ >= number; })) {
      is_stalled_ = true;
    }
  }

 private:
  [[noreturn]] void Run() {
    std::unique_lock lock(mutex_);
    while (true) {
      more_.wait(lock, [&] { return written_ < added_; });
      const std::uint64_t last = added_;
      std::string text = std::exchange(waiting_, {});
      if (dropped_ > 0) {
        const LogFields fields = {{"message", "lines were dropped while the log was not read"},
                                  {"dropped", std::exchange(dropped_, 0)}};
        text += FormatLogLine(LogLevel::kWarning, fields) + '\n';
      }
      lock.unlock();
      WriteAll(text);
      lock.lock();
      written_ = last;
      is_stalled_ = is_stalled_ && written_ < added_;
      progress_.notify_all();
    }
  }

  std::mutex mutex_;
  std::condition_variable more_;
  std::condition_variable progress_;
  std::string waiting_;
  std::uint64_t added_ = 0;
  std::uint64_t written_ = 0;
  std::int64_t dropped_ = 0;
  bool is_stalled_ = false;
};

}  // namespace

void WriteLine(LogLevel /*level*/, const std::string& line) {
  // Never destroyed, since gRPC's threads may log while the program exits.
  static auto* const writer = new Writer;
  writer->Add(line);
}

}  // namespace hcov::server
