#include "server/cache/cache.h"

#include <gtest/gtest.h>

#include <atomic>
#include <future>
#include <thread>

namespace hcov::server {
namespace {

constexpr std::size_t kMiB = 1 << 20;

Cache::Entry MakeEntry(int value, std::size_t bytes = 0) {
  return {std::make_shared<const int>(value), bytes};
}

void WaitFor(const std::atomic<bool>& condition) {
  while (!condition) std::this_thread::yield();
}

// A request on another thread. A waiter is told of progress, which shows that it has joined.
struct Request {
  Request(Cache& cache, const Cache::Builder& build)
      : result(std::async(std::launch::async, [this, &cache, build] {
          const Context context = {.on_progress = [&](auto, auto) { waiting = true; },
                                   .is_cancelled = [&] { return cancelled.load(); }};
          return *cache.GetOrBuild("key", context, build).As<int>().value;
        })) {}

  std::atomic<bool> waiting = false;
  std::atomic<bool> cancelled = false;
  std::future<int> result;
};

class SharedBuild : public ::testing::Test {
 protected:
  Cache cache_{100 * kMiB};
  std::atomic<int> builds_ = 0;
  std::atomic<bool> started_ = false;
  std::atomic<bool> finish_ = false;
  std::atomic<bool> fail_ = false;
  Cache::Builder build_ = [this](const Context& context) {
    const int number = ++builds_;
    started_ = true;
    for (bool last = false; !last; std::this_thread::yield()) {
      last = finish_;
      context.ThrowIfCancelled();
    }
    if (fail_) throw std::logic_error("broken");
    return MakeEntry(number);
  };
};

TEST_F(SharedBuild, OutlivesTheRequestThatBeganIt) {
  Request first(cache_, build_);
  WaitFor(started_);
  Request second(cache_, build_);
  WaitFor(second.waiting);
  first.cancelled = true;
  finish_ = true;
  EXPECT_EQ(second.result.get(), 1);
  EXPECT_EQ(builds_, 1);
}

TEST_F(SharedBuild, StopsWhenEveryRequestHasLeft) {
  Request first(cache_, build_);
  WaitFor(started_);
  Request second(cache_, build_);
  WaitFor(second.waiting);
  first.cancelled = true;
  second.cancelled = true;
  EXPECT_THROW(second.result.get(), Error);
  EXPECT_THROW(first.result.get(), Error);
  finish_ = true;
  EXPECT_EQ(Request(cache_, build_).result.get(), 2);
}

TEST_F(SharedBuild, SharesAFailureButDoesNotKeepIt) {
  fail_ = true;
  Request first(cache_, build_);
  WaitFor(started_);
  Request second(cache_, build_);
  WaitFor(second.waiting);
  finish_ = true;
  EXPECT_THROW(first.result.get(), std::logic_error);
  EXPECT_THROW(second.result.get(), std::logic_error);
  fail_ = false;
  EXPECT_EQ(Request(cache_, build_).result.get(), 2);
}

TEST(Cache, EvictsTheLeastRecentlyUsed) {
  Cache cache(100 * kMiB);
  cache.Insert("a", MakeEntry(1, 20 * kMiB));
  cache.Insert("b", MakeEntry(2, 20 * kMiB));
  cache.Find("a");
  cache.Insert("c", MakeEntry(3, 20 * kMiB));
  EXPECT_TRUE(cache.Find("a"));
  EXPECT_FALSE(cache.Find("b"));
  EXPECT_TRUE(cache.Find("c"));
}

TEST(Cache, EvictsAnEntryOnlyAfterThoseThatHoldIt) {
  Cache cache(100 * kMiB);
  cache.Insert("operator", MakeEntry(1, 40 * kMiB));
  cache.Insert("holder",
               {std::make_shared<const Cache::Entry>(cache.Find("operator")), 0, 40 * kMiB});
  const auto room = cache.Reserve("work", 80 * kMiB);
  EXPECT_FALSE(cache.Find("holder"));
  EXPECT_FALSE(cache.Find("operator"));
}

TEST(Cache, TellsNeverFitsFromFullNow) {
  Cache cache(100 * kMiB);
  EXPECT_THROW((void)cache.Reserve("work", 1e30), Error);
  {
    const auto room = cache.Reserve("work", 60 * kMiB);
    EXPECT_THROW((void)cache.Reserve("work", 60 * kMiB), Busy);
  }
  EXPECT_NO_THROW((void)cache.Reserve("work", 60 * kMiB));
}

TEST(Key, DependsOnWherePartsEnd) {
  EXPECT_NE(MakeKey("kind", "ab", "c"), MakeKey("kind", "a", "bc"));
  EXPECT_NE(MakeKey("kind", 1, 23), MakeKey("kind", 12, 3));
  EXPECT_EQ(MakeKey("kind", 0.0), MakeKey("kind", -0.0));
}

}  // namespace
}  // namespace hcov::server
