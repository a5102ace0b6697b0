// Products on hard geometries and with every kernel, by each method that takes the points.

#include <cmath>

#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

struct ProductCase {
  std::string name;
  std::function<Points()> points;
  std::string kernel;
  bool on_lattice = true;
};

void PrintTo(const ProductCase& test, std::ostream* out) { *out << test.kernel; }

std::function<Points()> Cube(Index dimension, Index count = 700) {
  return [=] { return Points(LatticePoints(count, dimension, 1)); };
}

std::function<Points()> Cells(const std::vector<GridAxis>& axes) {
  return [=] { return Points(Grid(axes)); };
}

Points Globe() {
  return Points(Centred(700, 2, 2) * Rows({{360, 0}, {0, 90}}), CoordinateSystem::kLonLat);
}

// The upper strip dips to within reach of the lower one at x = 1/6 and x = 5/6 only.
Points NearlyTouchingStrips() {
  Matrix points = Uniform(1200, 2, 3) * Rows({{1, 0}, {0, 0.004}});
  for (Index i = 0; i < points.rows(); i += 2) {
    points(i, 1) += 0.008 + 3 * std::abs(std::abs(points(i, 0) - 0.5) - 1.0 / 3);
  }
  return Points(points);
}

Points ManyCopies() {
  return Points(Stack(LatticePoints(400, 2, 4), Rows({{0.25, 0.5}}).replicate(500, 1)));
}

Points LineInSpace() { return Points(Uniform(800, 1, 5) * Rows({{1, -2, 0.5}})); }

Points SurveyLines() {
  Matrix points = Uniform(900, 2, 6);
  points.col(1) = (5 * points.col(1)).array().floor() / 5;
  return Points(points);
}

Points ClustersAndOutlier() {
  const Matrix clusters = Uniform(4, 2, 7).replicate(200, 1) + 1e-5 * Centred(800, 2, 8);
  return Points(Stack(clusters, Rows({{1e6, -1e6}})));
}

Points MapCoordinates() {
  return Points((10 * Uniform(100, 2, 9)).rowwise() + Rows({{500000, 5700000}}).row(0));
}

std::vector<ProductCase> HardCases() {
  std::vector<ProductCase> cases = {
      {"NuggetAlone", Cube(2, 1000), "nugget(variance=0.25)"},
      {"NearlyTouchingStrips", NearlyTouchingStrips, "spherical(length=0.02)", false},
      {"ManyCopies", ManyCopies, "exponential(length=0.3)+nugget(variance=0.1)"},
      {"LineInSpace", LineInSpace, "exponential(length=0.3)", false},
      {"SurveyLines", SurveyLines, "matern(1.5,length=0.3)", false},
      {"ClustersAndOutlier", ClustersAndOutlier, "exponential(length=0.3)", false},
      {"MapCoordinates", MapCoordinates, "gaussian(length=2)", false},
      {"FiveDimensions", [] { return Points(Uniform(300, 5, 10)); }, "exponential", false},
      {"StrongAnisotropy", Cube(2), "exponential(length=[1,0.01],angle=40)"},
      {"StrongSmoothAnisotropy", Cube(2), "gaussian(length=[1,0.01],angle=40)"},
      {"LengthPerAxis", Cells({{0, 3, 3}, {0, 2, 4}, {-1, 4, 5}}), "exponential(length=[1,2,3])"},
      {"TurnedGrid", Cells({{0, 1, 37}, {0, 2, 23}}), "spherical(length=[1,0.3],angle=25)+nugget"},
      {"TurnedBox", Cells({{0, 1, 11}, {0, 2, 9}, {0, 1, 8}}),
       "matern(1.5,length=[1,0.5,0.2],angle=[30,40,50])"},
      {"FlatBox", Cells({{0, 1, 1}, {0, 2, 25}, {0, 1, 18}}),
       "exponential(length=[1,0.5,0.2],angle=[30,40,50])"},
      {"OneColumn", Cells({{0, 1, 1}, {0, 2, 300}}), "gaussian(length=[1,0.1],angle=30)"},
      {"OneCell", Cells({{0, 1, 1}, {0, 1, 1}}), "exponential(variance=3)"},
      {"SumOfScales", Cube(2), "gaussian(length=0.05)+exponential(length=3,variance=0.1)+nugget"},
      {"SumOfAnisotropies", Cube(2),
       "exponential(length=[1,0.1],angle=20)+gaussian(length=[0.8,0.1],angle=110)"},
      {"SumOfRanges", Cube(2),
       "spherical(length=[0.3,0.1],angle=20)+spherical(length=[0.9,0.4],angle=110)+exponential"},
      {"SeparableProduct", Cube(2), "exponential(length=[0.3,1e6])*exponential(length=[1e6,0.2])"},
      {"Tapered", Cube(3), "matern(2.5,variance=3)*spherical(length=0.4,variance=2)"},
  };
  for (const Index count :
       {Index{1}, Index{2}, 2 * kTestLeafSize - 1, 2 * kTestLeafSize, 2 * kTestLeafSize + 1}) {
    const auto unsorted = [=] {
      return Points(Grid({{0, 1, count}}).Centres()(Shuffled(count, 1), Eigen::all));
    };
    cases.push_back({fmt::format("Size{}", count), unsorted, "exponential(length=0.3)"});
  }
  for (const std::string family : {"exponential", "gaussian"}) {
    cases.push_back({"Short_" + family, Cube(1), family + "(length=1e-4)"});
    cases.push_back({"ShortInPlane_" + family, Cube(2), family + "(length=1e-4)"});
    cases.push_back({"Long_" + family, Cube(2), family + "(length=1e4)"});
  }
  for (const double nu : {0.3, 1.0, 7.0, 60.0}) {
    cases.push_back({fmt::format("MaternTenths{}", std::lround(10 * nu)), Cube(2, 500),
                     fmt::format("matern({},length=0.3)", nu)});
  }
  return cases;
}

std::vector<ProductCase> EveryKernel() {
  std::vector<ProductCase> cases;
  for (const std::string start :
       {"exponential(", "gaussian(", "matern(0.8,", "spherical(", "linear(", "power(1.5,",
        "thin_plate(", "quadric(", "multiquadric(", "inverse_quadric(", "inverse_multiquadric(",
        "logarithm(", "inverse_distance(0.1,"}) {
    const std::string family = start.substr(0, start.find('('));
    for (const Index dimension : {1, 2, 3}) {
      cases.push_back(
          {fmt::format("{}_{}d", family, dimension), Cube(dimension), start + "length=0.4)"});
    }
    cases.push_back({family + "_sphere", Globe, start + "length=4000)", false});
  }
  return cases;
}

class Product : public testing::TestWithParam<ProductCase> {};

TEST_P(Product, MeetsItsTolerance) {
  const Points points = GetParam().points();
  const Kernel kernel = Kernel::Parse(GetParam().kernel);
  const Matrix x = Centred(points.size(), 7, 11);
  const Matrix expected = reference::KernelMatrix(kernel, points) * x;
  const auto error = [&](Method method, double tolerance) {
    const auto q = BuildCovariance(points, kernel, {method, tolerance, kTestLeafSize}, {});
    return RelativeError(q->Apply(x, {}), expected);
  };
  EXPECT_LE(error(Method::kDense, 1e-6), 1e-13);
  EXPECT_LE(error(Method::kAuto, 1e-6), 1e-6);
  if (GetParam().on_lattice) {
    EXPECT_LE(error(Method::kFft, 1e-6), 1e-13);
  } else {
    EXPECT_TRUE(Refuses([&] { error(Method::kFft, 1e-6); }, {"method: fft"}));
  }
  for (const Method method : {Method::kH2, Method::kH, Method::kHodlr, Method::kHss}) {
    for (const double tolerance : {1e-3, 1e-6, 1e-10}) {
      if (tolerance == 1e-6 && method != Method::kH2) continue;  // The two ends suffice.
      EXPECT_LE(error(method, tolerance), tolerance) << MethodName(method);
    }
  }
}

std::string CaseName(const testing::TestParamInfo<ProductCase>& test) { return test.param.name; }

INSTANTIATE_TEST_SUITE_P(Hard, Product, testing::ValuesIn(HardCases()), CaseName);
INSTANTIATE_TEST_SUITE_P(Kernels, Product, testing::ValuesIn(EveryKernel()), CaseName);

// Large enough for the transforms to be split among tasks along every axis.
TEST(Fft, MatchesExactRowsOnLargeGrids) {
  const Kernel kernel = Kernel::Parse("exponential(length=0.2)");
  for (const Grid& grid : {Grid({{0, 1, 70001}}), Grid({{0, 1, 301}, {0, 1, 259}}),
                           Grid({{0, 1, 47}, {0, 1, 41}, {0, 1, 43}})}) {
    const Points points(grid);
    const Matrix x = Centred(grid.size(), 3, 1);
    Indices rows = Shuffled(grid.size(), 2);
    rows.resize(8);
    const Matrix exact = reference::KernelMatrix(kernel, points.coordinates()(rows, Eigen::all),
                                                 points.coordinates());
    const Matrix y = BuildCovariance(points, kernel, {.method = Method::kFft}, {})->Apply(x, {});
    EXPECT_LE(RelativeError(y(rows, Eigen::all), exact * x), 1e-13);
  }
}

TEST(H2, StaysSmallOnDegenerateGeometry) {
  const auto bytes = [](const Matrix& coordinates) {
    return BuildCovariance(Points(coordinates), Kernel::Parse("exponential(length=0.3)"),
                           {.method = Method::kH2}, {})
        ->bytes();
  };
  const Index count = 10000;
  const std::size_t uniform = bytes(Uniform(count, 2, 1));
  EXPECT_LT(uniform, sizeof(double) * count * count / 10);
  EXPECT_LT(bytes(Stack(Uniform(count / 2, 2, 1), Matrix::Constant(count / 2, 2, 0.5))),
            2 * uniform);
  EXPECT_LT(bytes(Stack(Uniform(count, 2, 1), Rows({{1e9, 1e9}}))), 2 * uniform);
  EXPECT_LT(bytes(Uniform(count, 1, 1) * Rows({{1, 1, 1}})), 2 * uniform);
}

}  // namespace
}  // namespace hcov
