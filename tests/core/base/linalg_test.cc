#include "core/base/linalg.h"

#include <gtest/gtest.h>

#include <cmath>
#include <limits>

#include "tests/core/fixtures.h"

namespace hcov {
namespace {

// Orders on both sides of the block sizes of LAPACK and of the panels.
class IndefiniteFactorTest : public testing::TestWithParam<Index> {
 protected:
  static Matrix Symmetric() {
    const Matrix half = Centred(GetParam(), GetParam(), 1);
    return half + half.transpose();
  }
};

TEST_P(IndefiniteFactorTest, SolvesWithAZeroDiagonal) {
  Matrix a = Symmetric();
  a.diagonal().setZero();
  const Matrix x = Centred(GetParam(), 2, 2);
  Matrix b = a * x;
  IndefiniteFactor(a, {}).Solve(b);
  EXPECT_LT(RelativeError(b, x), 1e-8);
}

TEST_P(IndefiniteFactorTest, ReportsSingularAndNonFiniteMatrices) {
  for (const double value : {0.0, HUGE_VAL, std::numeric_limits<double>::quiet_NaN()}) {
    Matrix a = Symmetric();
    a.bottomRows(GetParam() / 2).setConstant(value);
    a.rightCols(GetParam() / 2).setConstant(value);
    EXPECT_EQ(IndefiniteFactor(a, {}).ReciprocalCondition(1), 0) << value;
  }
}

INSTANTIATE_TEST_SUITE_P(Orders, IndefiniteFactorTest, testing::Values(2, 5, 64, 65, 300));

TEST(LinalgTest, DecompositionsRefuseWhatIsNotFinite) {
  for (const double value : {HUGE_VAL, std::numeric_limits<double>::quiet_NaN()}) {
    Matrix a = Matrix::Identity(40, 40);
    a(30, 3) = value;
    Matrix copy = a;
    EXPECT_THROW(DecomposeSymmetric(copy), Error);
    EXPECT_FALSE(FactorCholesky(a, {}));
  }
}

TEST(LinalgTest, ASingularTriangleHasNoInverse) {
  Matrix lower = Matrix::Identity(3, 3);
  lower(1, 1) = 0;
  EXPECT_THROW(InvertLower(lower), Error);
}

}  // namespace
}  // namespace hcov
