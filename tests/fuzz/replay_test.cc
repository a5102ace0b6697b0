#include <gtest/gtest.h>

#include <filesystem>
#include <map>

#include "client/formats/file.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

namespace fs = std::filesystem;

// An input must be refused if its name says so, and else accepted.
void Replay(const std::string& folder, bool (*reads)(std::string_view)) {
  int count = 0;
  for (const fs::path& path : fs::directory_iterator(fs::path(HCOV_FUZZ_DIR) / "seeds" / folder)) {
    const bool refused = path.filename().string().starts_with("refused");
    EXPECT_EQ(reads(InputFile(path).bytes()), !refused) << path;
    ++count;
  }
  EXPECT_GT(count, 0);
}

TEST(FuzzSeeds, OfTables) { Replay("tables", ReadsTable); }

TEST(FuzzSeeds, OfKernels) { Replay("kernels", ReadsKernel); }

TEST(FuzzSeeds, OfEntries) { Replay("entries", ReadsEntry); }

TEST(FuzzSeeds, OfRequests) {
  Replay("requests", [](std::string_view input) { return ServesRequest(input, 60); });
}

TEST(FuzzSeeds, OfRequestsReachTheEndOfEveryRpc) {
  std::map<std::string, bool> served;
  for (const std::string& seed : RequestSeeds()) {
    bool& is_served = served[seed.substr(0, seed.find('\n'))];
    is_served = is_served || ServesRequest(seed, 60);
  }
  for (const auto& [rpc, is_served] : served) EXPECT_TRUE(is_served) << rpc;
}

TEST(FuzzSeeds, OfEntriesAreAcceptedWholeAndRefusedWhenCut) {
  for (const std::string& seed : EntrySeeds()) {
    EXPECT_TRUE(ReadsEntry(seed)) << "kind " << int{seed[0]};
    EXPECT_FALSE(ReadsEntry(seed.substr(0, seed.size() / 2))) << "kind " << int{seed[0]};
  }
}

}  // namespace
}  // namespace hcov::fuzz
