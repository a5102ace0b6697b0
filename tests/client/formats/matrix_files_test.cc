#include "client/formats/matrix_market.h"
#include "client/formats/npy.h"
#include "tests/client/formats/scratch.h"

namespace hcov {
namespace {

using testing::HasSubstr;
using MatrixFilesTest = ScratchTest;
using Cases = std::initializer_list<std::pair<std::string, const char*>>;

constexpr const char* kBanner = "%%MatrixMarket matrix ";

std::string Npy(const std::string& type, const std::string& shape, const std::string& data) {
  const std::string header =
      fmt::format("{{'descr': '{}', 'fortran_order': False, 'shape': {}}}", type, shape);
  return "\x93NUMPY" + std::string{1, 0, static_cast<char>(header.size()), 0} + header + data;
}

TEST_F(MatrixFilesTest, ReadsEveryKindOfMatrixMarket) {
  for (const auto& [text, expected] : Cases{
           {"coordinate real general\n% remark\n\n2 3 3\n2 3 1D1\n1 1 .5\n2 3 1\n",
            "0.5 0 0; 0 0 11"},
           {"COORDINATE Integer Symmetric\r\n2 2 2\r\n1 1 4\r\n2 1 7\r\n", "4 7; 7 0"},
           {"coordinate real skew-symmetric\n2 2 1\n2 1 3\n", "0 -3; 3 0"},
           {"coordinate pattern general\n1 2 1\n1 2\n", "0 1"},
           {"coordinate real general\n1 2 0\n", "0 0"},
           {"array real general\n2 2\n1\n2\n3\n4\n", "1 3; 2 4"},
           {"array real symmetric\n2 2\n1\n2\n3\n", "1 2; 2 3"},
           {"array integer skew-symmetric\n2 2\n5\n", "0 -5; 5 0"},
       }) {
    EXPECT_EQ(Outcome(kBanner + text), expected) << text;
  }
}

TEST_F(MatrixFilesTest, RefusesBadMatrixMarket) {
  for (const auto& [text, message] : Cases{
           {"coordinate complex general\n1 1 1\n1 1 1 0\n", "line 1: 'complex'"},
           {"coordinate real general\n2 2 1\n0 1 1\n", "line 3: row '0'"},
           {"coordinate real general\n2 2 1\n1 3 1\n", "line 3: column '3'"},
           {"coordinate real general\n2 2 1\n1 1 nan\n", "line 3: 'nan' is not a finite"},
           {"coordinate real general\n2 2 2\n1 1 1\n", "the file ends"},
           {"coordinate real general\n2 2 1\n1 1 1\n2 2 1\n", "line 4: more entries"},
           {"coordinate real symmetric\n2 2 2\n2 1 1\n1 2 1\n", "both sides of the diagonal"},
           {"coordinate real general\n2000000000 2 1\n1 1 1\n", "line 2: row count"},
           {"coordinate real general\n2 2 999999999999\n1 1 1\n", "cannot fit"},
           {"array real general\n1000000 2000000000\n1\n", "cannot fit"},
           {"coordinate real general\n9 2000000000 1\n1 1 1\n", "at most"},
       }) {
    EXPECT_THAT(Outcome(kBanner + text), HasSubstr(message)) << text;
  }
}

TEST_F(MatrixFilesTest, RefusesBadNpy) {
  EXPECT_EQ(Outcome(Npy("|i1", "(2, 2)", "\x01\x02\x03\xFF")), "1 2; 3 -1");
  for (const auto& [bytes, message] : Cases{
           {Npy("|i1", "(3,)", "12"), "cut short"},
           {Npy("|i1", "(4294967296, 4294967296)", ""), "cut short"},
           {Npy("|i1", "(99999999999999999999,)", "1"), "positive 64-bit"},
           {Npy("|i1", "(1, 1, 1)", "1"), "one or two dimensions"},
           {Npy("<c8", "(1,)", "12345678"), "type '<c8'"},
           {Npy("|O", "(1,)", "12345678"), "type '|O'"},
           {Npy("<f4", "(1,)", "\xFF\xFF\xFF\x7F"), "row 1, column 1: nan"},
       }) {
    EXPECT_THAT(Outcome(bytes), HasSubstr(message));
  }
  const std::string whole = Npy("<i2", "(2,)", "abcd");
  for (std::size_t size = 1; size < whole.size(); ++size) {
    EXPECT_THROW(Read(whole.substr(0, size)), Error) << size;
  }
}

TEST_F(MatrixFilesTest, WrittenFilesReadBackExactly) {
  const Matrix values = Matrix::Random(2500, 3);
  WriteNpy(Path("a.npy"), values);
  EXPECT_EQ(ReadTable(Path("a.npy")).dense, values);
  EXPECT_EQ(ReadTable(Path("a.npy") + ":2").dense, values.col(1));
  WriteMatrixMarket(Path("a.mtx"), values.sparseView());
  EXPECT_EQ(ToDense("", ReadTable(Path("a.mtx"))), values);
}

}  // namespace
}  // namespace hcov
