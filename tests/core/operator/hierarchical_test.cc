// Cross approximation, and what is particular to the H and HODLR formats.

#include "core/operator/hierarchical/hierarchical.h"

#include <cmath>

#include "core/base/linalg.h"
#include "core/plan/routes.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

// The block between the two halves of a set of points.
class TopBlock {
 public:
  TopBlock(const Matrix& coordinates, const std::string& kernel)
      : tree_(coordinates, kTestLeafSize),
        compressor_(tree_, KernelEvaluator(Kernel::Parse(kernel), Points(coordinates)),
                    Vector::Ones(coordinates.rows())),
        exact_(reference::KernelMatrix(Kernel::Parse(kernel),
                                       tree_.points().topRows(tree_.node(1).size),
                                       tree_.points().bottomRows(tree_.node(2).size))) {}

  const Matrix& exact() const { return exact_; }

  std::optional<LowRank> Compress(double tolerance, Index most_crosses = 1000) const {
    return compressor_.Compress({1, 2}, tolerance, most_crosses, {});
  }

  // Returns the rank.
  Index ExpectWithin(double tolerance) const {
    const LowRank factors = Compress(tolerance).value_or(LowRank{});
    const Matrix product = factors.left * factors.right.transpose();
    EXPECT_LE(RelativeError(product, exact_) * exact_.norm(), tolerance);
    return factors.rank();
  }

 private:
  ClusterTree tree_;
  BlockCompressor compressor_;
  Matrix exact_;
};

TEST(CrossApproximation, MeetsAnAbsoluteToleranceAtNearlyTheLeastRank) {
  for (const Index dimension : {1, 2, 3, 5}) {
    for (const char* kernel : {"exponential(length=0.3,variance=50)", "gaussian(length=0.5)",
                               "spherical(length=0.4)", "linear"}) {
      SCOPED_TRACE(fmt::format("{} in {}-D", kernel, dimension));
      const TopBlock block(Uniform(500, dimension, 1), kernel);
      const Vector values = DecomposeSingular(block.exact()).values;
      for (const double tolerance : {1e-2, 1e-8}) {
        // One less would not do for half the tolerance.
        const Index rank = block.ExpectWithin(tolerance);
        EXPECT_GT(values.tail(values.size() - rank + 1).norm(), tolerance / 2);
      }
    }
  }
}

TEST(CrossApproximation, FindsBothContactsOfTwoStrips) {
  // The strips are mirror images, which come within reach near y = 0.1 and y = 0.9 only.
  Matrix points = Uniform(1600, 2, 2);
  for (Index i = 0; i < points.rows(); ++i) {
    const double from_contact = std::abs(std::abs(points(i, 1) - 0.5) - 0.4);
    points(i, 0) = (i % 2 == 0 ? 1 : -1) * (0.004 + 0.002 * points(i, 0) + 2 * from_contact);
  }
  points = Stack(points, Rows({{-1, 0.5}, {1, 0.5}}));
  for (const char* kernel :
       {"spherical(length=0.02)", "gaussian(length=0.005)", "exponential(length=0.001)",
        "spherical(length=0.02)+gaussian(length=3)"}) {
    SCOPED_TRACE(kernel);
    EXPECT_GT(TopBlock(points, kernel).ExpectWithin(1e-9), 2);
  }
}

TEST(CrossApproximation, FindsEntriesThatStandAlone) {
  Matrix points = Stack(Uniform(1500, 2, 3), Rows({{-0.5, 0}, {1.5, 1}}));
  for (Index i = 0; i < 20; ++i)
    points.row(i) << 0.5 + (i % 2 == 0 ? 1e-7 : -1e-7), points(i / 2 * 2, 1);
  EXPECT_EQ(TopBlock(points, "exponential(length=1e-6)").ExpectWithin(1e-9), 10);
}

TEST(CrossApproximation, StopsAtRoundingAndAtItsLimit) {
  const TopBlock block(Uniform(2000, 1, 4), "gaussian(length=0.5)");
  const std::optional<LowRank> factors = block.Compress(0, 30);
  ASSERT_TRUE(factors.has_value());
  const LowRank found = factors.value_or(LowRank{});
  EXPECT_LE(RelativeError(found.left * found.right.transpose(), block.exact()), 1e-14);
  EXPECT_FALSE(block.Compress(1e-10, 3).has_value());
}

std::unique_ptr<Covariance> Build(Index count, const char* kernel,
                                  const HierarchicalOptions& options, const Context& context = {}) {
  const auto entries =
      std::make_shared<const KernelEntries>(Points(Uniform(count, 2, 1)), Kernel::Parse(kernel));
  return BuildHierarchical(
      entries, std::make_shared<const ClusterTree>(entries->frame_points(), 32), options, context);
}

TEST(Hierarchical, CompressesAndMeetsItsRowTolerance) {
  constexpr Index kCount = 4000;
  for (const bool weak : {false, true}) {
    const auto q = Build(kCount, "exponential(length=0.3)", {.weak = weak, .row_tolerance = 1e-3});
    q->MeasureAccuracy({});
    EXPECT_LE(q->accuracy().absolute, 1e-3);
    EXPECT_GE(q->accuracy().absolute, 1e-4);
    EXPECT_LT(q->bytes(), sizeof(double) * kCount * kCount / 6);
  }
}

TEST(Hierarchical, EvaluatesTheDenseBlocksThatItDoesNotStore) {
  const Points points(Uniform(9000, 12, 1));
  const Kernel kernel = Kernel::Parse("exponential");
  const auto q = BuildCovariance(points, kernel, {.method = Method::kH}, {});
  EXPECT_LT(q->bytes(), sizeof(double) * 9000 * 9000 / 2);
  const Matrix x = Centred(9000, 2, 2);
  const Indices rows = {0, 1, 2, 3, 4, 5, 6, 7};
  const Matrix exact =
      reference::KernelMatrix(kernel, points.coordinates()(rows, Eigen::all), points.coordinates());
  EXPECT_LE(RelativeError(q->Apply(x, {})(rows, Eigen::all), exact * x), 1e-6);
}

TEST(Hierarchical, FailsWithARemedyWhenRanksOutgrowMemory) {
  const HierarchicalOptions options = {
      .weak = true, .row_tolerance = 1e-8, .factor_memory = std::size_t{4} << 20};
  EXPECT_TRUE(FailsWith(ErrorCode::kResourceExhausted, [&] { Build(2000, "exponential", options); },
                        {"GiB", "choose h2"}));
  // A large build fails before it begins.
  const Context context = {.on_progress = [](auto stage, double) { ADD_FAILURE() << stage; }};
  EXPECT_TRUE(FailsWith(ErrorCode::kResourceExhausted,
                        [&] { Build(40000, "exponential", options, context); }, {"choose h2"}));
}

TEST(Hierarchical, IsChosenForWideKinksAndForFlatOrSparseKernelsInManyDimensions) {
  const auto chosen = [](Index dimension, const char* kernel) {
    return ChooseMethod(Points(Uniform(30000, dimension, 1)), Kernel::Parse(kernel));
  };
  EXPECT_EQ(chosen(2, "spherical(length=0.3)"), Method::kH);
  EXPECT_EQ(chosen(2, "spherical(length=0.02)"), Method::kH2);
  EXPECT_EQ(chosen(2, "exponential(length=0.3)"), Method::kH2);
  EXPECT_EQ(chosen(5, "gaussian(length=2)"), Method::kH);
  EXPECT_EQ(chosen(5, "spherical(length=0.2)"), Method::kH);
  EXPECT_EQ(chosen(5, "exponential(length=0.3)"), Method::kDense);
}

}  // namespace
}  // namespace hcov
