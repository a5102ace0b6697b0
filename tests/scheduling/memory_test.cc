#include <deque>
#include <random>

#include "server/jobs/scheduler.h"
#include "server/jobs/watchdog.h"
#include "tests/scheduling/support.h"

namespace hcov::server {
namespace {

class MemoryQueue : public ::testing::Test {
 protected:
  std::function<void(const Context&)> Take(std::size_t mebibytes) {
    return [=, this](const Context& context) {
      (void)cache_.Reserve("work", mebibytes * kMiB, context);
    };
  }

  Cache cache_{100 * kMiB};
};

TEST_F(MemoryQueue, RefusesWhatCanNeverFit) {
  EXPECT_THROW((void)cache_.Reserve("work", 1e30), Error);
  const auto room = cache_.Reserve("work", 60 * kMiB);
  EXPECT_THROW((void)cache_.Reserve("more of the same work", 60 * kMiB), Error);
}

TEST_F(MemoryQueue, KeepsItsOrderButLetsSmallWorkPass) {
  cache_.Insert("entry", MakeEntry(0, 5 * kMiB));
  std::optional<Request> large;
  std::optional<Request> later;
  {
    const auto room = cache_.Reserve("work", 60 * kMiB);
    large.emplace(Take(60));
    WaitFor(large->waiting);
    later.emplace(Take(10));
    WaitFor(later->waiting);
    EXPECT_EQ(Request(Take(1)).Outcome(), "done");
    EXPECT_EQ(cache_.counters().waiting, 2);
  }
  EXPECT_EQ(large->Outcome(), "done");
  EXPECT_EQ(later->Outcome(), "done");
  EXPECT_TRUE(cache_.Find("entry"));
}

TEST_F(MemoryQueue, IsBoundedAndCancellable) {
  const auto room = cache_.Reserve("work", 60 * kMiB);
  std::deque<Request> waiting;
  for (int i = 0; i < 64; ++i) waiting.emplace_back(Take(60));
  WaitUntil([&] { return cache_.counters().waiting == 64; });
  EXPECT_EQ(Request(Take(60)).Outcome(), "busy");
  for (Request& request : waiting) request.cancelled = true;
  for (Request& request : waiting) EXPECT_EQ(request.Outcome(), "cancelled");
  EXPECT_EQ(cache_.counters().reserved_bytes, 60 * kMiB);
}

TEST_F(MemoryQueue, BreaksADeadlockThatSmallWorkKeepsPassing) {
  std::atomic<int> holding = 0;
  const auto hold_and_ask = [&](const Context& context) {
    const auto room = cache_.Reserve("first", 40 * kMiB, context);
    ++holding;
    WaitUntil([&] { return holding == 2; });
    Take(40)(context);
  };
  Request small([&](const Context& context) {
    while (true) {
      const auto room = cache_.Reserve("small", kMiB, context);
      std::this_thread::sleep_for(std::chrono::milliseconds(5));
      context.ThrowIfCancelled();
    }
  });
  Request first(hold_and_ask);
  Request second(hold_and_ask);
  EXPECT_EQ((std::set{first.Outcome(), second.Outcome()}), (std::set<std::string>{"busy", "done"}));
  small.cancelled = true;
}

TEST_F(MemoryQueue, RefusesWorkThatItsOwnEntriesCrowdOut) {
  cache_.Insert("entry", MakeEntry(0, 60 * kMiB));
  const Cache::Entry held = cache_.Find("entry");
  EXPECT_EQ(Request(Take(60)).Outcome(), "exhausted");
}

TEST_F(MemoryQueue, WaitsForBackgroundWorkToLetGo) {
  cache_.Insert("entry", MakeEntry(0, 60 * kMiB));
  Cache::Entry held = cache_.Find("entry");
  const auto token = cache_.BackgroundToken();
  Request request(Take(60));
  std::this_thread::sleep_for(std::chrono::milliseconds(1300));
  held = {};
  EXPECT_EQ(request.Outcome(), "done");
}

TEST(Watchdog, EvictsAndThenStopsABuildThatOutgrowsItsEstimate) {
  Cache cache(100 * kMiB);
  cache.Insert("entry", MakeEntry(0, kMiB));
  Watchdog watchdog(cache);
  const Watchdog::Watch watch(watchdog);
  const auto grow = [&](const Context& context) {
    const auto room = cache.Reserve("work", 10 * kMiB, context);
    std::vector<std::vector<char>> blocks;
    for (int i = 0; i < 64; ++i) {
      context.ThrowIfCancelled();
      blocks.emplace_back(8 * kMiB, 1);
    }
    WaitUntil(context.is_cancelled);
    context.ThrowIfCancelled();
    return MakeEntry(0);
  };
  Request request([&](const Context& context) { cache.GetOrBuild("key", context, grow); });
  EXPECT_EQ(request.Outcome(), "exhausted");
  EXPECT_FALSE(cache.Find("entry"));
}

// Requests that nest builds and reservations, beside cancellations, pins and evictions.
TEST(Stress, AnswersAreRightAndTheBudgetHolds) {
  Cache cache(100 * kMiB);
  Scheduler scheduler({.running = 6, .running_per_user = 3});
  std::atomic<std::size_t> working = 0;
  std::atomic<int> answered = 0;
  const auto work = [&](std::size_t bytes, const Context& context) {
    const auto room = cache.Reserve("work", static_cast<double>(bytes), context);
    EXPECT_LE(working += bytes, 90 * kMiB);
    std::this_thread::sleep_for(std::chrono::microseconds(200));
    working -= bytes;
    context.Report("working", 0);
  };
  const auto get = [&](int model, const std::string& user, const Context& context) {
    const auto build_base = [&](const Context& shared) {
      work(30 * kMiB, shared);
      return MakeEntry(model, 8 * kMiB);
    };
    const auto build_holder = [&](const Context& shared) {
      const Cache::Entry base =
          cache.GetOrBuild(std::to_string(model), shared, build_base, {.kind = "base"}, user);
      work(10 * kMiB, shared);
      return Cache::Entry{std::make_shared<const Cached<int>>(base.As<int>()), kMiB, base.bytes};
    };
    return cache.GetOrBuild(MakeKey("holder", model), context, build_holder).As<Cached<int>>();
  };
  OnThreads(12, [&](int thread) {
    std::mt19937 random(thread);
    const std::string user = std::to_string(thread % 3);
    for (int round = 0; round < 100; ++round) {
      const int model = static_cast<int>(random() % 20);
      int polls = random() % 4 == 0 ? static_cast<int>(random() % 6) : 1 << 30;
      const Context context = {.is_cancelled = [&] { return --polls < 0; }};
      try {
        scheduler.Run(user, context, [&] {
          const Cached<Cached<int>> entry = get(model, user, context);
          work(2 * kMiB, context);
          EXPECT_EQ(*entry->value, model);
          ++answered;
        });
      } catch (const Error& error) {
        EXPECT_LT(polls, 0) << error.what();
      } catch (const Busy&) {  // It gave way.
      }
      if (thread == 0) cache.Pin("0", round % 2 == 0);
      if (thread == 1) cache.Evict(std::to_string(model));
      if (thread == 2) cache.List();
    }
  });
  EXPECT_GT(answered, 800);
  EXPECT_EQ(cache.counters().reserved_bytes, 0);
  EXPECT_EQ(scheduler.counters().running, 0);
  cache.Pin("0", false);
  cache.Shed(100 * kMiB);
  EXPECT_EQ(cache.counters().entry_bytes, 0);
}

}  // namespace
}  // namespace hcov::server
