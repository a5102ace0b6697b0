#include <gtest/gtest.h>

#include <filesystem>

#include "client/formats/file.h"
#include "tests/fuzz/targets.h"

namespace hcov::fuzz {
namespace {

namespace fs = std::filesystem;

// Seeds are all accepted; findings once broke their reader, and are all refused.
void Replay(const std::string& folder, bool (*reads)(std::string_view), bool accepted) {
  int count = 0;
  for (const fs::path& path : fs::directory_iterator(fs::path(HCOV_FUZZ_DIR) / folder)) {
    EXPECT_EQ(reads(InputFile(path).bytes()), accepted) << path;
    ++count;
  }
  EXPECT_GT(count, 0);
}

TEST(FuzzSeeds, OfTablesAreAccepted) { Replay("seeds/tables", ReadsTable, true); }

TEST(FuzzSeeds, OfKernelsAreAccepted) { Replay("seeds/kernels", ReadsKernel, true); }

TEST(FuzzSeeds, OfEntriesAreAcceptedWholeAndRefusedWhenCut) {
  for (const std::string& seed : EntrySeeds()) {
    EXPECT_TRUE(ReadsEntry(seed)) << "kind " << int{seed[0]};
    EXPECT_FALSE(ReadsEntry(seed.substr(0, seed.size() / 2))) << "kind " << int{seed[0]};
  }
}

}  // namespace
}  // namespace hcov::fuzz
