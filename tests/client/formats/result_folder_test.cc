#include "client/formats/result_folder.h"

#include "tests/client/formats/scratch.h"

namespace hcov {
namespace {

namespace fs = std::filesystem;
using ResultFolderTest = ScratchTest;

TEST_F(ResultFolderTest, LeavesNothingWithoutACommit) {
  {
    ResultFolder folder(Path("a/b"));
    EXPECT_TRUE(fs::is_empty(Path("")));
    WriteFile(folder.Stage("mean"), "new");
  }
  EXPECT_TRUE(fs::is_empty(Path("")));
}

TEST_F(ResultFolderTest, ReplacesEarlierResultsOnlyOnCommit) {
  WriteFile(Path("mean"), "old");
  ResultFolder folder(Path(""));
  WriteFile(folder.Stage("mean"), "new");
  EXPECT_EQ(InputFile(Path("mean")).bytes(), "old");
  folder.Commit();
  EXPECT_EQ(InputFile(Path("mean")).bytes(), "new");
  EXPECT_EQ(std::distance(fs::directory_iterator(Path("")), {}), 1);
}

TEST_F(ResultFolderTest, RefusesAnUnusableFolderAtOnce) {
  WriteFile(Path("file"), "");
  EXPECT_THROW(ResultFolder{Path("file")}, Error);
  EXPECT_THROW(ResultFolder{Path("file/below")}, Error);
}

}  // namespace
}  // namespace hcov
