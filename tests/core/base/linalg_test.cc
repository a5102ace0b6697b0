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

// Spectra that are spread, clustered, repeated or already apart take different ways through a
// merge.
TEST(LinalgTest, LargeEigendecompositionsAreOrthogonalAndReproduceTheMatrix) {
  for (const Index n : {513, 1300}) {
    const Matrix noise = Matrix::Random(n, n);
    const Vector x = Vector::LinSpaced(n, 0, 1);
    const Eigen::ArrayXXd lags = (x.replicate(1, n) - x.transpose().replicate(n, 1)).array().abs();
    const Matrix chain = (lags < 1.5 / static_cast<double>(n)).cast<double>();
    Matrix pair = x.asDiagonal();
    pair(n / 2, n / 2 - 1) = pair(n / 2 - 1, n / 2) = 0.3;
    for (const Matrix& a :
         {Matrix(noise + noise.transpose()), Matrix(1e200 * (-lags).exp()),
          Matrix(1e-200 * (-9 * lags.square()).exp()), Matrix(Matrix::Ones(n, n)),
          Matrix(Matrix::Identity(n, n)), Matrix(Matrix::Zero(n, n)), chain, pair}) {
      Matrix vectors = a.triangularView<Eigen::Lower>();
      const Vector values = DecomposeSymmetric(vectors);
      EXPECT_TRUE(std::is_sorted(values.begin(), values.end()));
      EXPECT_LE((vectors.transpose() * vectors - Matrix::Identity(n, n)).cwiseAbs().maxCoeff(),
                1e-13);
      EXPECT_LE((a * vectors - vectors * values.asDiagonal()).cwiseAbs().maxCoeff(),
                static_cast<double>(n) * 0x1p-53 * values.cwiseAbs().maxCoeff());
    }
  }
}

TEST(LinalgTest, LargeFactorsGoInPanelsThatCanBeCancelled) {
  const Context cancelled = {.is_cancelled = [] { return true; }};
  const Matrix a = Matrix::Random(2500, 2500) + 100 * Matrix::Identity(2500, 2500);
  const Vector x = Vector::Random(2500);
  Matrix inverse = a;
  EXPECT_THROW(DecomposeSymmetric(inverse = a, cancelled), Error);
  EXPECT_THROW(InvertLower(inverse = a, cancelled), Error);
  EXPECT_THROW(QrFactor(a, cancelled), Error);

  InvertLower(inverse = a);
  EXPECT_LE((inverse * Vector(a.triangularView<Eigen::Lower>() * x) - x).norm(), 1e-12);
  for (const Matrix& part : {Matrix(a.leftCols(1200)), Matrix(a.topRows(1200))}) {
    const QrFactor qr(part);
    Matrix image = part * x.head(part.cols());
    qr.ApplyQ(Transpose::kYes, image);
    image.topRows(1200) -= qr.R() * x.head(part.cols());
    EXPECT_LE(image.norm(), 1e-10);
  }
}

TEST(LinalgTest, ASingularTriangleHasNoInverse) {
  Matrix lower = Matrix::Identity(3, 3);
  lower(1, 1) = 0;
  EXPECT_THROW(InvertLower(lower), Error);
}

}  // namespace
}  // namespace hcov
