#include "client/formats/csv.h"

#include <gtest/gtest.h>

#include <cmath>

#include "client/formats/file.h"
#include "tests/client/formats/scratch.h"

namespace hcov {
namespace {

class Csv : public ScratchTest {
 protected:
  std::string path_ = Path("out.csv");

  std::string Contents() const { return std::string(InputFile(path_).bytes()); }
};

TEST_F(Csv, LetsNoNameOrLabelBecomeAFormula) {
  const std::vector<std::pair<std::string, std::string>> cases = {
      {"=1+2", "'=1+2"},
      {"+A1", "'+A1"},
      {"-A1", "'-A1"},
      {"-inf", "'-inf"},
      {"@SUM(A1)", "'@SUM(A1)"},
      {" =1", " '=1"},
      {"\t=1", "\"\t'=1\""},
      {"a;=1", "\"a;'=1\""},
      {"a\n=1", "\"a\n'=1\""},
      {R"(a",=1)", R"("a"",=1")"},
      {"-12", "-12"},
      {"north-east", "north-east"},
  };
  for (const auto& [text, cell] : cases) {
    WriteCsv(path_, {text, "value"}, Matrix{{1, -std::nan("")}}, {{0, {"unused", text}}});
    EXPECT_EQ(Contents(), fmt::format("{0},value\n{0},nan\n", cell));
  }
}

TEST_F(Csv, GivesDatesAsFinelyAsTheyNeed) {
  const auto write = [&](double second) {
    const Vector days{{-1.0, 18321 + second / 86400}};
    WriteCsv(path_, {"v", "", Vector::Ones(2)}, {.size = 1, .time = {"time", 2, days, true}});
    return Contents();
  };
  EXPECT_EQ(write(0), "time,v\n1969-12-31,1\n2020-02-29,1\n");
  EXPECT_EQ(write(3723), "time,v\n1969-12-31T00:00:00,1\n2020-02-29T01:02:03,1\n");
  EXPECT_EQ(write(0.25), "time,v\n1969-12-31T00:00:00.000,1\n2020-02-29T00:00:00.250,1\n");
}

}  // namespace
}  // namespace hcov
