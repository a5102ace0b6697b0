#include "core/solver/serialize.h"

#include <gtest/gtest.h>

#include <cmath>

#include "core/base/linalg.h"
#include "core/solver/inverse.h"
#include "tests/core/archives.h"
#include "tests/core/fixtures.h"

namespace hcov {
namespace {

struct Case {
  const char* name;
  Inverse kind;
  const char* kernel = "exponential(length=0.3)";
  double noise = 1e-2;
};

// The first unknown has a scale of zero.
CheckedInverse Build(const Case& test, Index count, const Context& context = {}) {
  const Points points(LatticePoints(count, 2, 1));
  const Kernel kernel = Kernel::Parse(test.kernel);
  Vector scale = Uniform(count, 1, 2).array() + 0.5;
  scale[0] = 0;
  const auto covariance =
      ScaleCovariance(BuildCovariance(points, kernel, {Method::kDense}, {}), 1, scale, {});
  return BuildInverse({&points, &kernel, scale, Noise::Scalar(test.noise)}, *covariance,
                      {.kind = test.kind, .typical_eigenvalue = 1e-2, .leaf_size = kTestLeafSize},
                      context);
}

std::string Saved(const CheckedInverse& inverse) {
  return Archive([&](Writer& writer) { SaveInverse(inverse, writer); });
}

class SavedInverse : public testing::TestWithParam<Case> {};

TEST_P(SavedInverse, GivesTheSameSolvesAndLogDeterminant) {
  const CheckedInverse built = Build(GetParam(), 600);
  ASSERT_TRUE(IsWorthSaving(built));
  const std::string archive = Saved(built);
  MemoryReader reader(archive);
  const CheckedInverse loaded = LoadInverse(reader, {});
  EXPECT_TRUE(Saved(loaded) == archive);
  EXPECT_EQ(loaded.defect, built.defect);
  EXPECT_EQ(loaded.log_determinant_error, built.log_determinant_error);
  EXPECT_EQ(loaded.inverse->is_definite(), built.inverse->is_definite());
  EXPECT_EQ(loaded.inverse->bytes(), built.inverse->bytes());
  for (const Index columns : {1, 5}) {
    const Matrix b = Centred(600, columns, 3);
    EXPECT_LE(RelativeError(loaded.inverse->Solve(b, {}), built.inverse->Solve(b, {})), 1e-13);
  }
  if (GetParam().kind == Inverse::kInverseCholesky) return;
  EXPECT_EQ(loaded.log_determinant, built.log_determinant);
  EXPECT_EQ(dynamic_cast<const Factorization&>(*loaded.inverse).log_determinant(),
            built.log_determinant);
}

TEST_P(SavedInverse, SurvivesDamage) {
  const Matrix b = Centred(150, 1, 3);
  const std::string archive = Saved(Build(GetParam(), 150));
  ExpectToSurviveDamage(archive,
                        [&](Reader& reader) { LoadInverse(reader, {}).inverse->Solve(b, {}); });
}

INSTANTIATE_TEST_SUITE_P(
    Kinds, SavedInverse,
    testing::Values(Case{"Cholesky", Inverse::kDense},
                    Case{"Indefinite", Inverse::kDense, "linear"}, Case{"Hodlr", Inverse::kHodlr},
                    Case{"IndefiniteHodlr", Inverse::kHodlr, "linear"},
                    Case{"WeakSkeleton", Inverse::kWeakSkeleton},
                    Case{"StrongSkeleton", Inverse::kStrongSkeleton},
                    Case{"IndefiniteSkeleton", Inverse::kStrongSkeleton, "linear"},
                    Case{"AnalyticSkeleton", Inverse::kStrongSkeleton, "gaussian(length=2)"},
                    Case{"InverseCholesky", Inverse::kInverseCholesky}),
    [](const auto& test) { return test.param.name; });

TEST(UnsavedInverse, IsTheDiagonal) {
  EXPECT_FALSE(IsWorthSaving(Build({"", Inverse::kDiagonal}, 20)));
  EXPECT_FALSE(IsWorthSaving(CheckedInverse{}));
}

TEST(MemoryLimit, EndsAFactorizationThatExceedsIt) {
  for (const Inverse kind : {Inverse::kHodlr, Inverse::kStrongSkeleton}) {
    EXPECT_TRUE(FailsWith(ErrorCode::kResourceExhausted,
                          [&] { Build({"", kind}, 600, {.memory_limit = 50'000}); }, {"GiB"}));
  }
}

// With a zero diagonal, many pivots are 2 × 2.
TEST(IndefiniteFactor, SolvesAcrossPanelsAndStopsBetweenThem) {
  const Matrix half = Centred(300, 300, 1);
  Matrix a = half + half.transpose();
  a.diagonal().setZero();
  const Matrix x = Centred(300, 20, 2);
  Matrix b = a * x;
  IndefiniteFactor(a).Solve(b);
  EXPECT_LE(RelativeError(b, x), 1e-10);
  int checks = 0;
  const Context context = {.is_cancelled = [&] { return ++checks == 3; }};
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled, [&] { IndefiniteFactor(a, context).size(); }, {}));
}

}  // namespace
}  // namespace hcov
