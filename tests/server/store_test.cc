#include "server/store/store.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include <atomic>
#include <cstring>
#include <filesystem>
#include <fstream>
#include <future>
#include <mutex>
#include <sstream>
#include <thread>

#include "core/base/archive.h"
#include "core/base/error.h"
#include "server/store/file.h"

namespace hcov::server {
namespace {

namespace fs = std::filesystem;
using testing::ElementsAre;
using testing::HasSubstr;

constexpr std::size_t kMiB = 1 << 20;

std::string Pattern(std::size_t size, unsigned seed = 0) {
  std::string bytes(size, '\0');
  for (char& byte : bytes) byte = static_cast<char>((seed = seed * 1664525 + 1013904223) >> 24);
  return bytes;
}

std::string ReadFile(const fs::path& path) {
  std::ostringstream bytes;
  bytes << std::ifstream(path, std::ios::binary).rdbuf();
  return bytes.str();
}

void WriteFile(const fs::path& path, const std::string& bytes) {
  std::ofstream(path, std::ios::binary) << bytes;
}

void FlipByte(const fs::path& path, std::size_t offset) {
  std::string bytes = ReadFile(path);
  bytes.at(offset) ^= 2;
  WriteFile(path, bytes);
}

// Rewrites a file as docs/store.md says that version 2 would begin, and returns its bytes.
std::string MakeNewer(const fs::path& path) {
  std::string bytes = ReadFile(path);
  bytes[8] = 2;
  const std::uint64_t checksum = XXH3_64bits(bytes.data(), 16);
  std::memcpy(&bytes[16], &checksum, 8);
  WriteFile(path, bytes);
  return bytes;
}

void Put(Store& store, const std::string& key, const std::string& bytes) {
  const auto shared = std::make_shared<const std::string>(bytes);
  store.PutLater(key, shared);
  ASSERT_TRUE(store.Flush(60));
}

bool Holds(Store& store, const std::string& key, const std::string& bytes) {
  const auto loaded = store.LoadBytes(key);
  return loaded != nullptr && *loaded == bytes;
}

class StoreTest : public testing::Test {
 protected:
  StoreTest() {
    std::string pattern = testing::TempDir() + "hcov-store-XXXXXX";
    root_ = mkdtemp(pattern.data());
  }
  void TearDown() override { fs::remove_all(root_); }

  StoreOptions Options(std::uint64_t budget = 0) {
    return {.directory = root_, .budget = budget, .log = [this](std::string_view line) {
              const std::lock_guard lock(mutex_);
              log_ += std::string(line) + "\n";
            }};
  }
  fs::path PathOf(const char* folder, const std::string& key) const {
    return root_ / folder / store::FileName(key);
  }

  fs::path root_;
  std::mutex mutex_;
  std::string log_;
};

TEST_F(StoreTest, BlobsOfAnySizeOutliveTheStore) {
  const std::vector<std::size_t> sizes = {0, 1, kMiB - 1, kMiB, kMiB + 1, 3 * kMiB};
  {
    Store store(Options());
    for (const std::size_t size : sizes) Put(store, std::to_string(size), Pattern(size));
  }
  Store store(Options());
  for (const std::size_t size : sizes) {
    EXPECT_EQ(store.SizeOf(std::to_string(size)), size);
    EXPECT_TRUE(Holds(store, std::to_string(size), Pattern(size)));
  }
  store.Remove("1");
  EXPECT_FALSE(store.Contains("1"));
  EXPECT_EQ(log_, "");
}

TEST_F(StoreTest, EveryFlippedByteAndEveryTruncationIsNoticed) {
  Store store(Options());
  Put(store, "key", Pattern(20));
  const fs::path path = PathOf("cache", "key");
  const std::string intact = ReadFile(path);
  for (std::size_t offset = 0; offset < intact.size(); ++offset) {
    WriteFile(path, intact);
    FlipByte(path, offset);
    EXPECT_EQ(store.LoadBytes("key"), nullptr) << offset;
    EXPECT_FALSE(fs::exists(path)) << offset;
    WriteFile(path, intact.substr(0, offset));
    EXPECT_FALSE(store.Contains("key")) << offset;
  }
  EXPECT_EQ(store.counters().damaged, 2 * intact.size());
  EXPECT_THAT(log_, HasSubstr(path.string() + " is damaged"));
}

TEST_F(StoreTest, ALoaderNeverSeesADamagedByte) {
  Store store(Options());
  const std::string bytes = Pattern(3 * kMiB);
  Put(store, "key", bytes);
  FlipByte(PathOf("cache", "key"), 3 * kMiB / 2);
  std::string seen;
  EXPECT_FALSE(store.Load("key", [&](Reader& reader) {
    while (reader.remaining() > 0) seen += reader.Read<char>();
  }));
  EXPECT_TRUE(seen == bytes.substr(0, kMiB));
}

TEST_F(StoreTest, AFileUnderAnotherKeysNameIsDamaged) {
  Store store(Options());
  Put(store, "one", "1");
  fs::copy(PathOf("cache", "one"), PathOf("cache", "two"));
  EXPECT_EQ(store.LoadBytes("two"), nullptr);
  EXPECT_THAT(log_, HasSubstr("another key"));
}

TEST_F(StoreTest, ACancelledLoadKeepsTheFile) {
  Store store(Options());
  Put(store, "key", "12345678");
  const auto load = [](Reader& reader) { reader.Read<double>(); };
  EXPECT_THROW(store.Load("key", load, [] { return true; }), Error);
  EXPECT_TRUE(store.Load("key", load));
}

TEST_F(StoreTest, FilesFromANewerVersionAreLeftAlone) {
  Store store(Options(kMiB));
  Put(store, "key", "old");
  store.PutRecord("name", "content", {{"array", "values"}});
  const std::string blob = MakeNewer(PathOf("cache", "key"));
  const std::string record = MakeNewer(PathOf("records", "name"));

  EXPECT_EQ(store.LoadBytes("key"), nullptr);
  Put(store, "key", "old");
  store.Remove("key");
  EXPECT_THROW(store.GetRecord("name"), StoreError);
  EXPECT_THROW(store.PutRecord("name", "other", {}), StoreError);
  EXPECT_THROW(store.DeleteRecord("name"), StoreError);
  store.PutRecord("another", "", {});
  for (int i = 0; i < 4; ++i) Put(store, std::to_string(i), Pattern(kMiB / 2));

  EXPECT_EQ(ReadFile(PathOf("cache", "key")), blob);
  EXPECT_EQ(ReadFile(PathOf("records", "name")), record);
  EXPECT_TRUE(Holds(store, "array", "values"));
  EXPECT_THAT(log_, HasSubstr("newer version"));
  EXPECT_EQ(store.counters().damaged, 0);
}

TEST_F(StoreTest, TheLeastRecentlyUsedGoFirst) {
  Store store(Options(7 * kMiB / 2));
  const std::string bytes = Pattern(kMiB);
  for (const char* key : {"a", "b", "c"}) Put(store, key, bytes);
  store.Touch("a");
  Put(store, "d", bytes);
  EXPECT_FALSE(store.Contains("b"));
  EXPECT_TRUE(Holds(store, "c", bytes));
  Put(store, "e", bytes);
  EXPECT_FALSE(store.Contains("a"));

  Put(store, "too large", Pattern(4 * kMiB));
  for (const char* key : {"c", "d", "e"}) EXPECT_TRUE(store.Contains(key)) << key;
  EXPECT_THAT(log_, HasSubstr("no room"));
  EXPECT_EQ(store.counters().dropped, 2);
  EXPECT_EQ(store.counters().failed_writes, 1);
}

TEST_F(StoreTest, ABlobStaysWhileAnyRecordHoldsIt) {
  Store store(Options(5 * kMiB / 2));
  const std::string array = Pattern(kMiB, 1);
  int fillers = 0;
  const auto crowd = [&] {
    for (int i = 0; i < 3; ++i) Put(store, std::to_string(fillers++), Pattern(kMiB));
  };
  Put(store, "array", array);
  store.PutRecord("first", "", {{"array", array}});
  store.PutRecord("second", "", {{"array", array}});
  EXPECT_TRUE(store.DeleteRecord("first"));
  EXPECT_FALSE(store.DeleteRecord("first"));
  store.Remove("array");
  crowd();
  EXPECT_TRUE(Holds(store, "array", array));
  store.PutRecord("second", "replaced", {});
  crowd();
  EXPECT_FALSE(store.Contains("array"));
}

TEST_F(StoreTest, ARecordThatCannotBeKeptIsRefusedAndLeavesTheOldOne) {
  Store store(Options(kMiB));
  store.PutRecord("name", "old", {{"old array", "values"}});
  const std::string large = Pattern(2 * kMiB);
  EXPECT_THROW(store.PutRecord("name", "new", {{"small", "1"}, {"large", large}}), StoreError);
  const auto refuse = [](const Record* old) { throw std::logic_error(old->content); };
  EXPECT_THROW(store.PutRecord("name", "new", {}, refuse), std::logic_error);
  EXPECT_THROW(store.DeleteRecord("name", refuse), std::logic_error);
  const Record record = store.GetRecord("name").value_or(Record{});
  EXPECT_EQ(record.content, "old");
  EXPECT_THAT(record.held_keys, ElementsAre("old array"));
  EXPECT_EQ(store::ListFiles(root_ / "held").size(), 1);
  EXPECT_TRUE(fs::is_empty(root_ / "tmp"));
}

TEST_F(StoreTest, DamagedUserDataStaysUntilItIsPublishedAgain) {
  {
    Store store(Options());
    store.PutRecord("name", "content", {{"array", "values"}});
  }
  FlipByte(PathOf("records", "name"), 60);
  FlipByte(PathOf("held", "array"), 55);
  Store store(Options());
  EXPECT_THROW(store.GetRecord("name"), StoreError);
  EXPECT_EQ(store.LoadBytes("array"), nullptr);
  EXPECT_FALSE(store.Contains("array"));
  EXPECT_TRUE(fs::exists(PathOf("held", "array")));
  store.PutRecord("name", "content", {{"array", "values"}});
  EXPECT_EQ(store.GetRecord("name").value_or(Record{}).content, "content");
  EXPECT_TRUE(Holds(store, "array", "values"));
}

TEST_F(StoreTest, NamesAreData) {
  Store store(Options());
  const std::vector<std::string> names = {"../outside", std::string("a\0/\nb", 5),
                                          std::string(1000, 'z')};
  for (const std::string& name : names) store.PutRecord(name, name, {});
  std::vector<std::string> listed;
  for (const Record& record : store.ListRecords()) listed.push_back(record.name);
  EXPECT_EQ(listed, names);
  EXPECT_EQ(store::ListFiles(root_ / "records").size(), 3);
}

TEST_F(StoreTest, CleansUpAfterACrashButNotAfterALiveServer) {
  Store live(Options());
  live.PutRecord("name", "", {{"array", "values"}});
  fs::remove(PathOf("records", "name"));
  const store::TemporaryFile in_use(root_ / "tmp");
  WriteFile(PathOf("tmp", "stale"), "half");
  WriteFile(root_ / "tmp/notes.txt", "not the store's");

  const Store restarted(Options());
  EXPECT_FALSE(fs::exists(PathOf("tmp", "stale")));
  EXPECT_TRUE(fs::exists(in_use.file().Status().path));
  EXPECT_TRUE(fs::exists(root_ / "tmp/notes.txt"));
  EXPECT_TRUE(fs::exists(PathOf("cache", "array")));
}

TEST_F(StoreTest, TheQueueIsBoundedAndKeepsNothingLargeAlive) {
  Store store(Options());
  std::promise<void> release;
  const auto owner = std::make_shared<int>();
  store.PutLater("slow", owner, [go = release.get_future().share()](Writer&) { go.wait(); });
  store.PutLater("large", std::make_shared<const std::string>(Pattern(kMiB)));
  store.PutLater("small", std::make_shared<const std::string>("1"));
  for (int i = 0; i < 5000; ++i) store.PutLater("slow", owner, [](Writer&) {});
  EXPECT_FALSE(store.Flush(0.01));
  EXPECT_GT(store.counters().failed_writes, 0);
  release.set_value();
  ASSERT_TRUE(store.Flush(60));
  EXPECT_FALSE(store.Contains("large"));
  EXPECT_TRUE(Holds(store, "small", "1"));
}

TEST_F(StoreTest, OneServersCleanUpNeverTakesWhatAnotherPublishes) {
  constexpr int kRecords = 20;
  Store publisher(Options(kMiB));
  std::atomic<bool> done = false;
  std::thread cleaner([&] {
    for (int i = 0; !done; ++i) {
      Store other(Options(kMiB / 2));
      Put(other, "filler " + std::to_string(i), Pattern(kMiB / 4));
      other.PutRecord("passing", "", {{"0", Pattern(5000, 0)}});
      other.DeleteRecord("passing");
    }
  });
  for (int i = 0; i < kRecords; ++i) {
    const std::string key = std::to_string(i);
    const std::string array = Pattern(5000, i);
    Put(publisher, key, array);
    publisher.PutRecord(key, "", {{key, array}});
  }
  done = true;
  cleaner.join();
  EXPECT_EQ(store::ListFiles(root_ / "held").size(), kRecords);
  for (int i = 0; i < kRecords; ++i) {
    EXPECT_TRUE(Holds(publisher, std::to_string(i), Pattern(5000, i))) << i;
  }
}

TEST_F(StoreTest, RefusesAFolderThatCannotExist) {
  WriteFile(root_ / "file", "");
  EXPECT_THROW(Store({.directory = root_ / "file/store"}), StoreError);
}

}  // namespace
}  // namespace hcov::server
