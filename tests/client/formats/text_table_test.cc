#include "client/formats/csv.h"
#include "tests/client/formats/scratch.h"

namespace hcov {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;
using TextTableTest = ScratchTest;

constexpr TableOptions kGaps = {.allow_missing = true};

TEST_F(TextTableTest, ReadsTheSameTableHoweverItWasSaved) {
  for (const char* text : {
           "1.5,-2\n30,0.25",
           "x,y\r\n1.5,-2\r\n30,0.25\r\n\r\n",
           "x,y\r1.5,-2\r30,0.25\r",
           "\xEF\xBB\xBF\"x\",\"y\"\n\"1.5\",\"-2\"\n\"30\",\"0.25\"\n",
           "x;y\n1,5;-2\n30;0,25\n",
           "sep=;\nx;y\n1.5;-2\n30;.25\n",
           "x,y\n\"1,5\",-2\n30,\"0,25\"\n",
           "1,5\t-2\n30\t0,25\n",
           "1,5 -2\n30 0,25\n",
           "  1.5   -2\n\n 30\t\t0.25 # remark\n",
           "1.5\t-2\n30\t\t0.25\n",
           "1.5, -2\n30, 0.25\n",
           "1.5,\t-2\n30,\t0.25\n",
           "1.5|-2\n30|0.25\n",
           "Survey of 2020, north\n\nx,y\nm,m\n1.5,-2\n,\n30,0.25\n,\n",
           "Survey 2020\nx y\n1.5 -2\n30 0.25\n",
           "# remark\n1.5 -2\n% another\n30 0.25\n",
           "x,y,\n1.5,-2,\n30,0.25,\n",
           ",x,y\n0,1.5,-2\n1,30,0.25\n",
           "\"x\" \"y\"\n\"1\" 1.5 -2\n\"2\" 30 0.25\n",
           "+1.5D0 \u22122\n3d+01 2.5E-1\n",
           "H\xF6he,y\n1.5,-2\n30,0.25\n",
           "title\n2\nx\ny in m\n1.5 -2\n30 0.25\n",
           "title\n2 2 1 1\nx\ny\n1.5 -2\n30 0.25\n",
       }) {
    EXPECT_EQ(Outcome(text), "1.5 -2; 30 0.25") << text;
  }
}

TEST_F(TextTableTest, ReadsUtf16) {
  std::string little = "\xFF\xFE";
  std::string big = "\xFE\xFF";
  for (const char c : std::string_view("x\ty\r\n1\t2\r\n")) {
    little += {c, 0};
    big += {0, c};
  }
  for (const std::string& text : {little, big, little.substr(2)})
    EXPECT_EQ(Outcome(text, "y"), "2");
}

TEST_F(TextTableTest, SelectsColumns) {
  const char* wells = "well,X [m],y,note,z\nA 1,1,2,\"a, \"\"b\"\"\nc\",3\nB,4,5,,6\n";
  EXPECT_EQ(Outcome(wells, "x,Y"), "1 2; 4 5");
  EXPECT_EQ(Outcome(wells, "5,2-3"), "3 1 2; 6 4 5");
  EXPECT_THAT(Outcome(wells), HasSubstr("line 2, column 1: 'A 1' is not a number; choose"));
  EXPECT_THAT(Outcome(wells, "depth"), HasSubstr("'depth'; the columns are 'well', 'X [m]'"));
  for (const char* columns : {"0", "6", "3-2", "1-99999999999"}) {
    EXPECT_THAT(Outcome(wells, columns), HasSubstr("has columns 1 to 5"));
  }
  EXPECT_THAT(Outcome("a,a\n1,2\n", "a"), HasSubstr("columns 1 and 2 are both named"));
  EXPECT_EQ(Outcome("Well 7\t1\t2\nWell 8\t3\t4\n", "2"), "1; 3");
  EXPECT_EQ(Outcome("A,1\nB,2\nTotal,3\n", "2"), "1; 2; 3");
  EXPECT_THAT(warnings(), ElementsAre(HasSubstr("line 3: the row 'Total'")));
  EXPECT_EQ(Outcome("# a b\n1 2\n", "b"), "2");
  EXPECT_EQ(Outcome("Zone\n2\nPermPrd -   predicted\nPerm md   measured\n1 2\n", "perm"), "2");
}

TEST_F(TextTableTest, MissingValuesKeepTheirRows) {
  for (const std::string gap : {"", "\"\"", "NaN", "nan", "NA", "#N/A", "null", "-", " "}) {
    EXPECT_EQ(Outcome("1\n" + gap + "\n3\n", "", kGaps), "1; nan; 3") << gap;
    EXPECT_EQ(Outcome(gap + "\n2\n3\n", "", kGaps), "nan; 2; 3") << gap;
    EXPECT_EQ(Outcome("v\n" + gap + "\n2\n", "", kGaps), "nan; 2") << gap;
    EXPECT_EQ(Outcome("v\n1\n" + gap + "\n3\n", "", kGaps), "1; nan; 3") << gap;
    EXPECT_EQ(Outcome("1," + gap + "\n2,3\n", "2", kGaps), "nan; 3") << gap;
    EXPECT_EQ(Outcome("1\t" + gap + "\t2\n3\t4\t5\n", "2", kGaps), "nan; 4") << gap;
    EXPECT_THAT(Outcome("1\n" + gap + "\n3\n"), HasSubstr("line 2")) << gap;
  }
}

TEST_F(TextTableTest, TheExpectedCountSettlesEmptyLines) {
  const auto expecting = [](Index rows) { return TableOptions{true, {}, rows}; };
  EXPECT_EQ(Outcome("1\n\n3\n\n", "", expecting(2)), "1; 3");
  EXPECT_EQ(Outcome("1\n\n3\n\n", "", expecting(3)), "1; nan; 3");
  EXPECT_EQ(Outcome("1\n\n3\n\n", "", expecting(4)), "1; nan; 3; nan");
  EXPECT_THAT(warnings(), ElementsAre(HasSubstr("line 4: the empty lines at the end")));
}

TEST_F(TextTableTest, WarnsOfAMarkForMissingValues) {
  EXPECT_EQ(Outcome("1\n-999.25\n"), "1; -999.25");
  EXPECT_THAT(warnings(), ElementsAre(HasSubstr("--missing=-999.25")));
  EXPECT_EQ(Outcome("1\n-999.25\n", "", {true, -999.25}), "1; nan");
  Read("-998\n-999\n");
  EXPECT_THAT(warnings(), ElementsAre());
}

TEST_F(TextTableTest, RefusesWithLineAndCause) {
  for (const auto& [text, message] : std::initializer_list<std::pair<const char*, const char*>>{
           {"", "no numbers"},
           {"x,y\n", "no numbers"},
           {"1,2\n3\n4,5\n", "line 2: the column count is 1 in '3'; every row must have 2"},
           {"1\n3,4\n5,6\n", "line 1: the column count is 1"},
           {"1.2x,2\n3,4\n5,6\n", "line 1, column 1: '1.2x' is not a number"},
           {"x,y\noops,2\n3,4\n5,6\n", "line 2, column 1: 'oops' is not a number"},
           {"x\ty\nabout 1\t2\n3\t4\n5\t6\n", "line 2, column 1: 'about 1'"},
           {"time\nabout 1\n2\n3\n", "line 2"},
           {"1O.5\n2\n3\n", "line 1, column 1"},
           {"v\n#DIV/0!\n2\n3\n", "line 2, column 1"},
           {"1\n1e999\n", "line 2, column 1: '1e999' is"},
           {"1,2\n3,\n", "line 2, column 2: '' is a missing value"},
           {"1,5;2\n1.234;3\n", "line 1: '1,5' has a comma, but '1.234' on line 2"},
           {"\"1,234\",2\n5,6\n", "decimals or thousands"},
           {"value\n1,5\n2,25\n", "line 2: '1,5' could be one number or two"},
           {"x,y\n1,5,2,5\n3,5,4,5\n", "the header has 2 columns, but line 2 has 4"},
           {"title\n3\nx\ny\nz\n1 2\n", "line 6: the column count is 2"},
           {"PK\x03\x04", "workbook"},
       }) {
    EXPECT_THAT(Outcome(text), HasSubstr(message)) << text;
  }
}

TEST_F(TextTableTest, CsvReadsBackExactly) {
  const Matrix values{{0.1, 1.0 / 3}, {-1e-300, 6.02214076e23}};
  WriteCsv(Path("a.csv"), {"a", "b"}, values);
  EXPECT_EQ(ReadTable(Path("a.csv") + ":a,b").dense, values);
}

}  // namespace
}  // namespace hcov
