#include "core/operator/serialize.h"

#include <gtest/gtest.h>

#include "core/operator/footprint.h"
#include "core/operator/structure.h"
#include "tests/core/archives.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

constexpr std::size_t kMebibyte = 1 << 20;

struct Model {
  Points points;
  Kernel kernel;

  std::shared_ptr<const Covariance> Build(const CovarianceOptions& options,
                                          const Context& context = {}) const {
    return BuildCovariance(points, kernel, options, context);
  }
  std::shared_ptr<const Covariance> Load(const std::string& archive,
                                         const Context& context = {}) const {
    MemoryReader reader(archive);
    return LoadCovariance(reader, points, kernel, context);
  }
  Matrix Dense() const {
    return reference::KernelMatrix(kernel, points.coordinates(), points.coordinates());
  }
};

Model OnLattice(Index count, Index dimension, const char* kernel = "exponential(length=0.3)") {
  return {Points(LatticePoints(count, dimension, 1)), Kernel::Parse(kernel)};
}

std::string Saved(const Covariance& covariance) {
  return Archive([&](Writer& writer) { SaveCovariance(covariance, writer); });
}

class SavedOperator : public MethodTest {};

TEST_P(SavedOperator, GivesTheSameProducts) {
  for (const Model& model :
       {OnLattice(1, 2), OnLattice(500, 1, "gaussian(length=0.2) + nugget(variance=0.1)"),
        OnLattice(700, 2), OnLattice(400, 3, "spherical(length=0.4)"),
        OnLattice(700, 2, "exponential(length=0.3) + exponential(length=[2,0.05],angle=20)")}) {
    const auto built = model.Build(Options(1e-5));
    ASSERT_TRUE(IsWorthSaving(*built));
    const std::string archive = Saved(*built);
    const auto loaded = model.Load(archive);
    EXPECT_EQ(loaded->method(), GetParam());
    EXPECT_EQ(loaded->bytes(), built->bytes());
    EXPECT_EQ(loaded->accuracy().relative, built->accuracy().relative);
    EXPECT_EQ(loaded->accuracy().absolute, built->accuracy().absolute);
    EXPECT_TRUE(Saved(*loaded) == archive);
    for (const Index columns : {1, 5}) {
      const Matrix x = Centred(built->size(), columns, 2);
      EXPECT_EQ(LargestError(loaded->Apply(x, {}), built->Apply(x, {})), 0);
      EXPECT_LE(RelativeError(loaded->Apply(x, {}), model.Dense() * x), 1e-5);
    }
    const SparseMatrix h = ToSparse(RandomMeasurement(6, built->size(), 0.05, 3));
    EXPECT_EQ(LargestError(loaded->Project(h, h, {}), built->Project(h, h, {})), 0);
  }
}

TEST_P(SavedOperator, SurvivesDamage) {
  const Model model = OnLattice(200, 2);
  const Matrix x = Centred(200, 1, 2);
  ExpectToSurviveDamage(Saved(*model.Build(Options(1e-3))), [&](Reader& reader) {
    LoadCovariance(reader, model.points, model.kernel, {})->Apply(x, {});
  });
}

TEST_P(SavedOperator, IsRefusedForAnotherMatrixAndStopsWhenCancelled) {
  const Model model = OnLattice(200, 2);
  const std::string archive = Saved(*model.Build(Options(1e-3)));
  for (const Model& other :
       {OnLattice(201, 2), OnLattice(200, 3), OnLattice(200, 2, "exponential(length=0.31)")}) {
    EXPECT_TRUE(FailsWith(ErrorCode::kDamaged, [&] { other.Load(archive); }, {}));
  }
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled,
                        [&] { model.Load(archive, {.is_cancelled = [] { return true; }}); }, {}));
}

INSTANTIATE_TEST_SUITE_P(Methods, SavedOperator,
                         testing::Values(Method::kH2, Method::kHss, Method::kH, Method::kHodlr),
                         MethodTest::Name);

TEST(UnsavedOperator, IsExactOrScaled) {
  const Model model = OnLattice(100, 2);
  for (const auto& covariance : {model.Build({Method::kDense}), model.Build({Method::kFft}),
                                 ScaleCovariance(model.Build({Method::kH2}), 2, {}, {})}) {
    EXPECT_FALSE(IsWorthSaving(*covariance));
    EXPECT_TRUE(Refuses([&] { Saved(*covariance); }, {"cannot be saved"}));
  }
}

class Described : public MethodTest {};

TEST_P(Described, BlocksCoverTheMatrixOnce) {
  const auto covariance = OnLattice(600, 2).Build(Options(1e-3));
  const Structure structure = DescribeStructure(*ScaleCovariance(covariance, 2, {}, {}));
  ASSERT_EQ(structure.block_count, std::ssize(structure.blocks));
  Matrix covered = Matrix::Zero(structure.size, structure.size);
  Index largest_rank = Structure::kDense;
  for (const auto& [first_row, rows, first_column, columns, rank] : structure.blocks) {
    ASSERT_TRUE(first_row <= first_column && first_column + columns <= structure.size);
    covered.block(first_row, first_column, rows, columns).array() +=
        first_row == first_column ? 0.5 : 1;
    EXPECT_LE(rank, std::min(rows, columns));
    largest_rank = std::max(largest_rank, rank);
  }
  EXPECT_TRUE(((covered + covered.transpose()).array() == 1).all());
  EXPECT_EQ(structure.levels.size() > 2, !IsExact(GetParam()));
  Index largest_of_levels = Structure::kDense;
  for (const Structure::Level& level : structure.levels) {
    EXPECT_TRUE(level.nodes > 0 && level.mean_rank > 0 &&
                level.mean_rank <= static_cast<double>(level.largest_rank));
    largest_of_levels = std::max(largest_of_levels, level.largest_rank);
  }
  EXPECT_GE(largest_of_levels, largest_rank);
}

INSTANTIATE_TEST_SUITE_P(Methods, Described, MethodTest::Methods(), MethodTest::Name);

TEST(Structure, ListsOnlyTheLargestBlocks) {
  StructureBuilder builder;
  constexpr Index kCount = 5 * Structure::kMostBlocks;
  for (const Index size : Shuffled(kCount, 1)) builder.AddBlock({.rows = size + 1, .columns = 1});
  const Structure structure = std::move(builder).Finish();
  EXPECT_EQ(structure.block_count, kCount);
  ASSERT_EQ(std::ssize(structure.blocks), Structure::kMostBlocks);
  EXPECT_EQ(structure.blocks.front().rows, kCount);
  EXPECT_EQ(structure.blocks.back().rows, kCount - Structure::kMostBlocks + 1);
}

TEST(MemoryLimit, LeavesBlocksUnstoredAndProductsRight) {
  const Model model = OnLattice(2500, 2);
  const Matrix x = Centred(2500, 40, 2);
  const Matrix exact = model.Dense() * x;
  const Context limited = {.memory_limit = 8 * kMebibyte};
  for (const Method method : {Method::kDense, Method::kH2, Method::kH}) {
    SCOPED_TRACE(MethodName(method));
    const CovarianceOptions options = {.method = method, .tolerance = 1e-4};
    const auto whole = model.Build(options);
    const auto lean = model.Build(options, limited);
    EXPECT_LE(lean->bytes(), limited.memory_limit);
    EXPECT_LT(lean->bytes(), whole->bytes() * 3 / 4);
    EXPECT_LE(RelativeError(lean->Apply(x, limited), exact), 1e-4);
    if (method == Method::kDense) continue;
    EXPECT_EQ(model.Load(Saved(*whole), limited)->bytes(), lean->bytes());
    EXPECT_EQ(model.Load(Saved(*lean))->accuracy().relative, whole->accuracy().relative);
    constexpr std::size_t kSmall = 2 * kMebibyte;
    const double narrowest_pass = lean->WorkspaceBytes(2, kSmall);
    const double allowed = std::max(kSmall / 4.0, narrowest_pass);
    EXPECT_GT(lean->WorkspaceBytes(x.cols(), 0), allowed);
    EXPECT_LE(lean->WorkspaceBytes(x.cols(), kSmall), allowed);
    EXPECT_LE(RelativeError(lean->Apply(x, {.memory_limit = kSmall}), exact), 1e-4);
  }
}

TEST(MemoryLimit, EndsABuildWhoseFactorsExceedIt) {
  EXPECT_TRUE(FailsWith(
      ErrorCode::kResourceExhausted,
      [] { OnLattice(2000, 2).Build({Method::kHodlr}, {.memory_limit = kMebibyte}); }, {"GiB"}));
}

TEST(MemoryLimit, BoundsTheEstimateUnlessTheEssentialsExceedIt) {
  const OperatorShape shape = {.method = Method::kH2, .size = 300'000, .dimension = 2};
  EXPECT_GT(EstimateOperatorBytes(shape, 0), 512 * kMebibyte);
  EXPECT_LE(EstimateOperatorBytes(shape, 512 * kMebibyte), 512 * kMebibyte);
  EXPECT_GT(EstimateOperatorBytes(shape, 16 * kMebibyte), 16 * kMebibyte);
}

}  // namespace
}  // namespace hcov
