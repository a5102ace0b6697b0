#pragma once

#include <gmock/gmock.h>
#include <gtest/gtest.h>
#include <unistd.h>

#include <filesystem>
#include <string>

#include "client/formats/file.h"
#include "client/formats/table.h"
#include "core/base/error.h"

namespace hcov {

/// Gives each test a folder of its own.
class ScratchTest : public testing::Test {
 protected:
  void SetUp() override { std::filesystem::create_directory(folder_); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  std::string Path(const std::string& name) const { return folder_ / name; }

  Matrix Read(std::string_view bytes, const std::string& columns = "",
              const TableOptions& options = {}) {
    const std::string path = Path("table");
    WriteFile(path, bytes);
    Table table = ReadTable(columns.empty() ? path : path + ":" + columns, options);
    warnings_ = table.warnings;
    return ToDense(path, std::move(table));
  }

  /// What Read() gives, as text such as "1 2; 3 nan", or else the message of its error.
  std::string Outcome(std::string_view bytes, const std::string& columns = "",
                      const TableOptions& options = {}) {
    try {
      const Matrix values = Read(bytes, columns, options);
      std::string text;
      for (Index i = 0; i < values.size(); ++i) {
        if (i > 0) text += i % values.cols() == 0 ? "; " : " ";
        text += fmt::format("{}", values(i / values.cols(), i % values.cols()));
      }
      return text;
    } catch (const Error& error) {
      EXPECT_EQ(error.code(), ErrorCode::kInvalidArgument);
      EXPECT_THAT(error.what(), testing::StartsWith(Path("table")));
      return error.what();
    }
  }

  const std::vector<std::string>& warnings() const { return warnings_; }

 private:
  std::filesystem::path folder_ = testing::TempDir() + "hcov-formats-" + std::to_string(getpid());
  std::vector<std::string> warnings_;
};

}  // namespace hcov
