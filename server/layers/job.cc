#include "server/layers/job.h"

#include <algorithm>
#include <utility>

namespace hcov::server {
namespace {

double SecondsSince(std::chrono::steady_clock::time_point start) {
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

template <typename Action>
class AtExit {
 public:
  explicit AtExit(Action action) : action_(std::move(action)) {}
  AtExit(const AtExit&) = delete;
  AtExit& operator=(const AtExit&) = delete;
  ~AtExit() { action_(); }

 private:
  Action action_;
};

}  // namespace

std::string_view CacheOutcomeName(CacheOutcome outcome) {
  if (outcome == CacheOutcome::kMemory) return "memory";
  return outcome == CacheOutcome::kDisk ? "disk" : "built";
}

Key Job::Scoped(const Key& key) const {
  const std::string& space = requester_.key_namespace;
  return space.empty() ? key : MakeKey("private", space, key);
}

Cache::Reservation Job::Reserve(std::string_view what, double bytes) const {
  return cache_.Reserve(what, bytes);
}

Cache::Entry Job::Get(const Key& key, const std::function<Cache::Entry()>& build) {
  if (Cache::Entry entry = cache_.Find(key)) return entry;
  // Builds nest. Setting the total, rather than adding to it, counts each moment once.
  const AtExit count_time([this, before = report_.build_seconds, start = Clock::now()] {
    report_.build_seconds = before + SecondsSince(start);
  });
  return Share(key, build);
}

Cache::Entry Job::Share(const Key& key, const std::function<Cache::Entry()>& build) {
  return cache_.GetOrBuild(key, *context_, [&](const Context& shared) {
    const AtExit restore([this, own = std::exchange(context_, &shared)] { context_ = own; });
    return build();
  });
}

void Job::RunInTurn(const Key& key, const std::function<void()>& work) {
  const Key turn = MakeKey("turn", key);
  if (!cache_.Find(turn)) {
    const Clock::time_point start = Clock::now();
    bool first = false;
    try {
      Share(turn, [&] {
        first = true;
        work();
        return MakeCached(true).As<void>();
      });
    } catch (const std::exception&) {
      // Another request's failure may lie in its own data, so this one still tries.
      if (first) throw;
    }
    if (first) return;
    report_.build_seconds += SecondsSince(start);
  }
  context_->ThrowIfCancelled();
  work();
}

void Job::Conclude(Method method, std::size_t bytes, double error, double tolerance) {
  // Rounding the answer to doubles leaves this much, even where the sampled rows agree exactly.
  error = std::max(error, 0x1p-53);
  report_.method = method;
  report_.bytes = bytes;
  report_.error_estimate = error;
  report_.compute_seconds = std::max(0.0, SecondsSince(start_) - report_.build_seconds);
  if (error <= tolerance) return;
  Warn(fmt::format("tolerance: {:g} was not met; rounding stops the estimated error at {:.1e}",
                   tolerance, error));
}

}  // namespace hcov::server
