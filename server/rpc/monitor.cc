#include "server/rpc/monitor.h"

#include <chrono>
#include <utility>

namespace hcov::server {
namespace {

constexpr std::chrono::milliseconds kPeriod(50);

}  // namespace

Monitor::Monitor(Client client, Watchdog& watchdog)
    : client_(std::move(client)), watchdog_(watchdog) {
  // An operator, a product with it and an inverse must fit together.
  context_.memory_limit = watchdog_.budget() / 2;
  context_.is_cancelled = [this] { return gone_ || out_of_memory_; };
  context_.on_progress = [this](std::string_view stage, double fraction) {
    const std::lock_guard lock(mutex_);
    stage_ = stage;
    fraction_ = fraction;
    unsent_ = true;
  };
  thread_ = std::thread([this] {
    try {
      Watch();
    } catch (const std::exception&) {  // Only allocation can fail here.
      out_of_memory_ = true;
    }
  });
}

Monitor::~Monitor() {
  {
    const std::lock_guard lock(mutex_);
    done_ = true;
  }
  wake_.notify_one();
  thread_.join();
}

void Monitor::Watch() {
  for (bool done = false; !done;) {
    std::unique_lock lock(mutex_);
    done = wake_.wait_for(lock, kPeriod, [this] { return done_; });
    const bool unsent = std::exchange(unsent_, false);
    const std::string stage = stage_;
    const double fraction = fraction_;
    lock.unlock();

    if (!done && client_.is_gone()) gone_ = true;
    if (!done && watchdog_.is_exhausted()) out_of_memory_ = true;
    if (unsent && !gone_) client_.send_progress(stage, fraction);
  }
}

}  // namespace hcov::server
