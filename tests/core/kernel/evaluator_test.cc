#include "core/kernel/evaluator.h"

#include <hwy/targets.h>

#include <cmath>
#include <limits>

#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();

KernelEvaluator Evaluator(const std::string& expression, Index dimension) {
  return {Kernel::Parse(expression), Points(Matrix::Zero(1, dimension))};
}

class EvaluatorOnTarget : public testing::TestWithParam<std::int64_t> {
 protected:
  void SetUp() override { hwy::SetSupportedTargetsForTest(GetParam()); }
  void TearDown() override { hwy::SetSupportedTargetsForTest(0); }

  // Compares the first rows of the kernel matrix, in units of rounding of 1 + |entry|.
  static void ExpectMatches(const std::string& expression, const Points& points, Index rows,
                            double ulps) {
    SCOPED_TRACE(expression + " in " + std::to_string(points.dimension()) + "-D");
    const Kernel kernel = Kernel::Parse(expression);
    const KernelEvaluator evaluator(kernel, points);
    const Matrix frame = evaluator.ToFrame(points.positions());
    const Matrix actual = evaluator.Block(PointView(frame).Slice(0, rows), frame);
    const Matrix expected = reference::KernelMatrix(kernel, points.coordinates().topRows(rows),
                                                    points.coordinates(), points.system());
    const Matrix size = 1 + expected.array().abs();
    EXPECT_LE(LargestError(actual.cwiseQuotient(size), expected.cwiseQuotient(size)) / kEpsilon,
              ulps);
    EXPECT_DOUBLE_EQ(evaluator.AtZero(), actual(0, 0));
  }
};

const std::vector<std::string> kEveryFamily = {"exponential(",
                                               "gaussian(",
                                               "matern(0.5,",
                                               "matern(1.5,",
                                               "matern(2.5,",
                                               "matern(0.8,",
                                               "spherical(",
                                               "nugget(",
                                               "linear(",
                                               "power(0.3,",
                                               "power(1,",
                                               "power(1.7,",
                                               "thin_plate(",
                                               "quadric(",
                                               "multiquadric(",
                                               "inverse_quadric(",
                                               "inverse_multiquadric(",
                                               "logarithm(",
                                               "inverse_distance(0.4,"};

TEST_P(EvaluatorOnTarget, MatchesEveryFamilyInEveryDimension) {
  for (const Index dimension : {1, 2, 3, 5}) {
    const Matrix distinct = Uniform(41, dimension, 1);
    const Points points(Stack(distinct, distinct.topRows(2)));
    for (const std::string& start : kEveryFamily) {
      ExpectMatches(start + "length=0.7,variance=1.3)", points, 7, 4);
    }
  }
}

// Distances from 1e-140 to 1e140, densest where the kernels vary.
Points DistancesFromOrigin() {
  const Matrix exponents = Stack(140 * Centred(150, 1, 2), 2.5 * Centred(1500, 1, 3));
  const Matrix distances = exponents.unaryExpr([](double e) { return std::pow(10.0, e); });
  return Points(Stack(Rows({{0}, {1}, {0x1p-32}, {346}, {709}, {745}}), distances));
}

TEST_P(EvaluatorOnTarget, MatchesAtTinyAndHugeDistances) {
  const Points points = DistancesFromOrigin();
  for (const std::string& start : kEveryFamily) ExpectMatches(start + "length=1)", points, 1, 4);
}

TEST_P(EvaluatorOnTarget, TabulatesMaternOfAnyOrder) {
  const Points points = DistancesFromOrigin();
  for (const double nu : {0.01, 0.05, 0.3, 0.999, 1.0, 2.0, 3.5, 4.0, 7.0, 60.0, 100.0, 400.0}) {
    ExpectMatches(fmt::format("matern({})", nu), points, 1, 4);
  }
}

TEST_P(EvaluatorOnTarget, DecaysToZeroWithoutDenormalsOrOverflow) {
  const Matrix far = DistancesFromOrigin().coordinates();
  for (const std::string start : {"exponential(", "gaussian(", "matern(2.5,", "matern(1e4,"}) {
    for (const std::string length : {"length=1)", "length=1e-100)"}) {
      const RowMatrix values = Evaluator(start + length, 1).Block(PointView(far).Slice(0, 1), far);
      for (const double value : values.reshaped()) {
        ASSERT_TRUE(value == 0 || (value > 1e-200 && value < 1 + 8 * kEpsilon))
            << start << length << ": " << value;
      }
    }
  }
}

TEST_P(EvaluatorOnTarget, MatchesAnisotropiesSumsAndProducts) {
  const Points plane(Stack(Uniform(60, 2, 4), Uniform(60, 2, 4).topRows(3)));
  for (const char* expression :
       {"exponential(length=[2,0.5],angle=40)", "gaussian(length=[0.5,0.9])+nugget(variance=0.2)",
        "spherical(length=[2,0.5],angle=400)+matern(1,length=[4,1],angle=400)",
        "exponential(length=0.3)+gaussian(length=[2,0.5],angle=-25)",
        "(matern(2.5,length=[0.6,0.3],angle=10)+linear)*gaussian(length=[1,3],angle=70)",
        "inverse_distance(0.25)*nugget(variance=2)+linear*nugget"}) {
    ExpectMatches(expression, plane, 9, 8);
  }
  ExpectMatches(
      "exponential(length=[2,1,0.5],angle=[30,-50,75])+gaussian(length=[1,2,3],angle=[5,6,7])",
      Points(Uniform(50, 3, 5)), 9, 8);
  ExpectMatches("gaussian(length=[1,2,3,0.5])*exponential(length=4)", Points(Uniform(50, 4, 6)), 9,
                8);
}

TEST_P(EvaluatorOnTarget, LosesNothingFarFromTheOrigin) {
  const Points points((10 * Uniform(50, 2, 7)).rowwise() + Rows({{500000, 5700000}}).row(0));
  ExpectMatches("gaussian(length=2)", points, 9, 4);
  ExpectMatches("gaussian(length=[4,2],angle=40)", points, 9, 8);
}

TEST_P(EvaluatorOnTarget, MeasuresChordsOnTheSphere) {
  const Matrix twins = Rows({{-180, 85}, {180, 85}, {10, 90}, {77, 90}, {380, 0}, {20, 0}});
  const Points points(Stack(twins, Centred(40, 2, 8) * Rows({{180, 0}, {0, 90}})),
                      CoordinateSystem::kLonLat);
  ExpectMatches("exponential(length=5000)+nugget", points, 9, 8);
}

TEST_P(EvaluatorOnTarget, WritesExactlyTheBlockWhateverItsShape) {
  const Matrix points = Uniform(1100, 2, 9);
  for (const char* expression : {"exponential", "exponential+nugget"}) {
    const KernelEvaluator evaluator = Evaluator(expression, 2);
    const Matrix whole =
        reference::KernelMatrix(Kernel::Parse(expression), points.topRows(10), points);
    for (const Index width : {0, 1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17, 31, 33, 100, 512, 513, 1100}) {
      for (Index height = 0; height <= 10; ++height) {
        RowMatrix actual = RowMatrix::Constant(height + 2, width + 2, -7);
        Matrix expected = actual;
        expected.block(1, 1, height, width) = whole.topRightCorner(height, width);
        evaluator.Fill(PointView(points).Slice(0, height),
                       PointView(points).Slice(points.rows() - width, width), &actual(1, 1),
                       width + 2);
        ASSERT_LE(LargestError(actual, expected), 4 * kEpsilon) << height << " by " << width;
      }
    }
  }
}

INSTANTIATE_TEST_SUITE_P(Simd, EvaluatorOnTarget,
                         testing::ValuesIn(hwy::SupportedAndGeneratedTargets()),
                         [](const auto& test) { return std::string(hwy::TargetName(test.param)); });

TEST(Evaluator, TurnsTheFirstLengthCounterClockwiseAndThenAboutTheNewAxes) {
  const auto value_at = [](const std::string& expression, const Matrix& offset) {
    const KernelEvaluator evaluator = Evaluator(expression, offset.cols());
    return evaluator.Block(Matrix(0 * offset), evaluator.OffsetsToFrame(offset))(0, 0);
  };
  EXPECT_NEAR(value_at("linear(length=[10,1],angle=45)", Rows({{1, 1}})), -std::sqrt(0.02), 1e-15);
  const std::string turned = "linear(length=[2,4,8],angle=[90,90,0])";  // Along -z, -x and y.
  EXPECT_NEAR(value_at(turned, Rows({{0, 0, 1}})), -0.5, 1e-15);
  EXPECT_NEAR(value_at(turned, Rows({{1, 0, 0}})), -0.25, 1e-15);
}

TEST(Evaluator, DescribesTheKernelInItsFrame) {
  const KernelEvaluator smooth =
      Evaluator("gaussian(length=2)+quadric(length=[50,1],angle=20)+nugget", 2);
  EXPECT_NEAR(smooth.analytic_radius(), 1, 1e-12);
  EXPECT_TRUE(smooth.smooth_away_from_origin());
  EXPECT_EQ(smooth.support_radius(), kInfinity);
  EXPECT_EQ(smooth.nugget(), 1);
  EXPECT_EQ(smooth.WithoutNugget().AtZero(), 2);
  EXPECT_EQ(smooth.ToFrame(Rows({{0.1, 7}})), Rows({{0.1, 7}}));

  const KernelEvaluator compact =
      Evaluator("spherical(length=[4,2])+spherical(length=6)*linear(length=9)", 2);
  EXPECT_EQ(compact.analytic_radius(), 0);
  EXPECT_FALSE(compact.smooth_away_from_origin());
  EXPECT_NEAR(compact.support_radius(), 3, 1e-12);

  EXPECT_EQ(Evaluator("nugget*exponential", 1).analytic_radius(), kInfinity);
  EXPECT_EQ(Evaluator("nugget*exponential", 1).support_radius(), 0);
}

TEST(Evaluator, RefusesAKernelForAnotherSpace) {
  EXPECT_TRUE(Refuses([] { Evaluator("gaussian(length=[1,2])", 3); }, {"2 lengths", "3-D"}));
  EXPECT_TRUE(
      Refuses([] { Evaluator("gaussian(length=[1,2,3],angle=5)", 3); }, {"angle=5", "3-D"}));
  const Points globe(Rows({{0, 0}}), CoordinateSystem::kLonLat);
  EXPECT_TRUE(Refuses([&] { KernelEvaluator(Kernel::Parse("gaussian(length=[1,2])"), globe); },
                      {"2 lengths", "lon/lat"}));
}

}  // namespace
}  // namespace hcov
