#include "tests/scheduling/support.h"

namespace hcov::server {
namespace {

class SharedBuild : public ::testing::Test {
 protected:
  void Get(const Context& context) {
    answer_ = *cache_.GetOrBuild("key", context, build_).As<int>().value;
  }

  // The first builds, and the second waits for it.
  void SetUp() override {
    first_.emplace([this](const Context& context) { Get(context); });
    WaitUntil([&] { return builds_ == 1; });
    second_.emplace([this](const Context& context) { Get(context); });
    WaitFor(second_->waiting);
  }

  Cache cache_{100 * kMiB};
  std::atomic<int> builds_ = 0;
  std::atomic<int> answer_ = 0;
  std::atomic<bool> finish_ = false;
  std::function<void()> fail_first_ = [] {};
  Cache::Builder build_ = [this](const Context& context) {
    const auto room = cache_.Reserve("work", 10 * kMiB, context);
    const int number = ++builds_;
    WaitUntil([&] {
      const bool last = finish_;
      context.ThrowIfCancelled();
      return last;
    });
    if (number == 1) fail_first_();
    return MakeEntry(number);
  };
  std::optional<Request> first_;
  std::optional<Request> second_;
};

TEST_F(SharedBuild, OutlivesTheRequestThatBeganIt) {
  first_->cancelled = true;
  finish_ = true;
  EXPECT_EQ(second_->Outcome(), "done");
  EXPECT_EQ(answer_, 1);
  EXPECT_EQ(builds_, 1);
}

TEST_F(SharedBuild, StopsWhenEveryRequestHasLeft) {
  first_->cancelled = true;
  second_->cancelled = true;
  EXPECT_EQ(second_->Outcome(), "cancelled");
  EXPECT_EQ(first_->Outcome(), "cancelled");
  finish_ = true;
  Get({});
  EXPECT_EQ(answer_, 2);
}

TEST_F(SharedBuild, SharesAFailureButDoesNotKeepIt) {
  fail_first_ = [] { throw std::logic_error("broken"); };
  finish_ = true;
  EXPECT_THROW(first_->Rethrow(), std::logic_error);
  EXPECT_THROW(second_->Rethrow(), std::logic_error);
  Get({});
  EXPECT_EQ(answer_, 2);
}

TEST_F(SharedBuild, PassesToAWaiterWhenItsRequestGivesWay) {
  fail_first_ = [] { throw Busy("not now"); };
  finish_ = true;
  EXPECT_EQ(first_->Outcome(), "busy");
  EXPECT_EQ(second_->Outcome(), "done");
  EXPECT_EQ(answer_, 2);
}

TEST_F(SharedBuild, CanBeStoppedWhoeverWaits) {
  EXPECT_TRUE(cache_.StopLargestBuild());
  EXPECT_THROW(first_->Rethrow(), Error);
  EXPECT_THROW(second_->Rethrow(), Error);
  EXPECT_FALSE(cache_.StopLargestBuild());
}

class Entries : public ::testing::Test {
 protected:
  void Build(const Key& key, std::size_t mebibytes, const std::string& user = "ann") {
    cache_.GetOrBuild(
        key, {}, [&](const Context&) { return MakeEntry(0, mebibytes * kMiB); }, {.kind = "thing"},
        user);
  }

  void BuildHolder(const Key& key, const Key& base) {
    const auto hold = [&](const Context&) {
      const Cache::Entry held = cache_.Find(base);
      return Cache::Entry{std::make_shared<const Cache::Entry>(held), 0, held.total_bytes()};
    };
    cache_.GetOrBuild(key, {}, hold, {.kind = "holder"});
  }

  Cache cache_{100 * kMiB};
};

TEST(Shelf, KeepsWhatIsCostlyUntilItHasBeenIdleForLong) {
  Shelf shelf;
  const auto add = [&](const Key& key, double seconds, std::size_t mebibytes) {
    shelf.Add({.entry = MakeEntry(0, mebibytes * kMiB),
               .status = {.key = key, .build_seconds = seconds}});
    shelf.EvictTowards(45 * kMiB);
  };
  add("costly", 10, 10);
  add("costly and used", 10, 10);
  add("as costly, but large", 10, 20);
  add("small", 6, 10);
  EXPECT_FALSE(shelf.Peek("as costly, but large"));
  for (int i = 0; i < 50; ++i) {
    shelf.Touch("costly and used", nullptr);
    add(std::to_string(i), 1, 10);
    if (i == 3) {
      EXPECT_TRUE(shelf.Peek("costly"));
    }
  }
  EXPECT_FALSE(shelf.Peek("costly"));
  EXPECT_TRUE(shelf.Peek("costly and used"));
}

TEST_F(Entries, AreListedWithTheirUse) {
  Build("a", 1, "ann");
  Build("a", 1, "bob");
  cache_.Insert("upload", MakeEntry(0));
  BuildHolder("b", "a");
  cache_.Find("b", "cat");
  ASSERT_EQ(cache_.List().size(), 3);
  EXPECT_FALSE(cache_.Status("upload"));
  EXPECT_EQ(cache_.Status("a")->users, (std::set<std::string>{"ann", "bob", "cat"}));
  EXPECT_EQ(cache_.Status("a")->hits, 2);
  EXPECT_EQ(cache_.counters().builds, 2);
}

TEST_F(Entries, GoOnlyAfterThoseThatHoldThem) {
  Build("operator", 40);
  BuildHolder("holder", "operator");
  const auto room = cache_.Reserve("work", 80 * kMiB);
  EXPECT_FALSE(cache_.Find("holder"));
  EXPECT_FALSE(cache_.Find("operator"));
}

TEST_F(Entries, GoBeforeAFreshUpload) {
  cache_.Insert("upload", MakeEntry(0, 1));
  cache_.GetOrBuild("costly", {}, [](const Context&) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
    return MakeEntry(0, 50 * kMiB);
  });
  const auto room = cache_.Reserve("work", 60 * kMiB);
  EXPECT_TRUE(cache_.Find("upload"));
}

TEST_F(Entries, StayWhilePinnedWithinABound) {
  Build("a", 40);
  Build("b", 20);
  EXPECT_TRUE(cache_.Pin("a", true));
  EXPECT_THROW(cache_.Pin("b", true), Error);
  EXPECT_FALSE(cache_.Pin("absent", true));
  EXPECT_THROW(cache_.RequireFits("work", 60 * kMiB), Error);
  (void)cache_.Reserve("work", 45 * kMiB);
  EXPECT_TRUE(cache_.Find("a"));
  EXPECT_FALSE(cache_.Find("b"));
  cache_.Pin("a", false);
  (void)cache_.Reserve("work", 60 * kMiB);
  EXPECT_FALSE(cache_.Find("a"));
}

TEST_F(Entries, EvictedByNameTakeTheirHoldersAndCountWhileInUse) {
  Build("a", 40);
  BuildHolder("b", "a");
  cache_.Pin("b", true);
  Cache::Entry in_use = cache_.Find("b");
  EXPECT_TRUE(cache_.Evict("a"));
  EXPECT_TRUE(cache_.List().empty());
  EXPECT_EQ(cache_.counters().pinned_bytes, 0);
  EXPECT_EQ(cache_.counters().entry_bytes, 40 * kMiB);
  in_use = {};
  (void)cache_.Reserve("work", 80 * kMiB);
  EXPECT_EQ(cache_.counters().entry_bytes, 0);
}

TEST_F(Entries, AreFreedWithoutTheLock) {
  bool freed = false;
  const auto use_cache = [&](const void*) { freed = cache_.counters().entries == 0; };
  cache_.Insert("a", {std::shared_ptr<const void>(&freed, use_cache), 50 * kMiB});
  (void)cache_.Reserve("work", 80 * kMiB);
  EXPECT_TRUE(freed);
}

TEST(Key, DependsOnWherePartsEnd) {
  EXPECT_NE(MakeKey("kind", "ab", "c"), MakeKey("kind", "a", "bc"));
  EXPECT_NE(MakeKey("kind", 1, 23), MakeKey("kind", 12, 3));
  EXPECT_EQ(MakeKey("kind", 0.0), MakeKey("kind", -0.0));
}

}  // namespace
}  // namespace hcov::server
