// The HODLR solver, against dense.

#include <cmath>
#include <numbers>

#include "core/base/linalg.h"
#include "core/solver/hodlr.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

struct Problem {
  Matrix coordinates;
  std::string kernel;
  Vector noise;
  bool semidefinite = true;
  Vector factors = Vector::Ones(coordinates.rows());

  std::unique_ptr<Factorization> Factor(double row_tolerance, const Context& context = {}) const {
    const KernelSystem system = {
        std::make_shared<const KernelEntries>(Points(coordinates), Kernel::Parse(kernel)), factors,
        noise, semidefinite};
    return FactorHodlr(system, row_tolerance, kTestLeafSize, context);
  }

  Matrix Dense() const {
    Matrix a = reference::KernelMatrix(Kernel::Parse(kernel), Points(coordinates));
    a = factors.asDiagonal() * a * factors.asDiagonal();
    a.diagonal() += noise;
    return a;
  }
};

void ExpectMatchesDense(const Problem& problem) {
  SCOPED_TRACE(problem.kernel);
  const Matrix a = problem.Dense();
  Matrix vectors = a;
  const Vector values = DecomposeSymmetric(vectors);
  const double least = values.cwiseAbs().minCoeff();
  const double bound = 1e-9 + 1e-14 * values.cwiseAbs().maxCoeff() / least;
  const auto factor = problem.Factor(1e-10 * least);
  const Matrix x = Centred(a.rows(), 3, 5);
  EXPECT_LE(RelativeError(factor->Solve(a * x, {}), x), bound);
  EXPECT_LE(RelativeError(factor->Forward(a * factor->Backward(x, {}), {}), x), bound);
  EXPECT_NEAR(factor->log_determinant(), values.array().abs().log().sum(), 10 * bound);
  EXPECT_EQ(factor->is_definite(), values.minCoeff() > 0);
}

Matrix Circle(Index count) {
  const Vector angles = 2 * std::numbers::pi * Uniform(count, 1, 1);
  Matrix points(count, 2);
  points << angles.array().cos(), angles.array().sin();
  return points;
}

TEST(HodlrFactor, MatchesDenseInAnyDimension) {
  for (const Index dimension : {1, 2, 3, 6}) {
    for (const char* kernel : {"exponential(length=0.3)", "gaussian(length=0.5)",
                               "spherical(length=0.3)", "exponential(length=1e-4)"}) {
      ExpectMatchesDense({Uniform(300, dimension, 1), kernel, Vector::Constant(300, 0.01)});
    }
  }
}

TEST(HodlrFactor, TakesFewPoints) {
  for (const Index count : {1, 2, 23, 24, 25}) {
    const Vector noise = (-14 + 9 * Uniform(count, 1, 2).array()).exp();
    ExpectMatchesDense({Uniform(count, 2, 1), "matern(nu=1.5,length=0.2)", noise});
  }
}

TEST(HodlrFactor, TakesZeroFactorsAndCoincidentPoints) {
  Problem problem = {Stack(LatticePoints(300, 2, 1), Matrix::Constant(150, 2, 0.25)),
                     "exponential(length=0.3)+nugget(variance=0.2)", Vector::Constant(450, 0.1)};
  problem.factors = (problem.coordinates.col(0).array() < 0.6).select(3 * Uniform(450, 1, 3), 0.0);
  ExpectMatchesDense(problem);
}

TEST(HodlrFactor, TakesRadialBasisFunctionsWithAZeroDiagonal) {
  for (const char* kernel : {"quadric", "multiquadric", "inverse_quadric", "inverse_multiquadric",
                             "exponential", "gaussian", "logarithm", "linear"}) {
    // The outlier is a leaf of its own, and so a singular block.
    Problem problem = {Stack(Circle(400), Rows({{2.5, 0}})), kernel, Vector::Zero(401), false};
    problem.noise = -problem.Dense().diagonal();
    ExpectMatchesDense(problem);
  }
}

TEST(HodlrFactor, FindsOutWhetherAMatrixIsDefinite) {
  // The second noise leaves every leaf definite, but not the whole.
  const Matrix points = Vector::LinSpaced(200, 0, 1);
  Matrix dense = Problem{points, "exponential(length=0.01)", Vector::Zero(200)}.Dense();
  const double least = DecomposeSymmetric(dense)[0];
  for (const double share : {0.99, 1.001}) {
    ExpectMatchesDense(
        {points, "exponential(length=0.01)", Vector::Constant(200, -share * least), false});
  }
}

TEST(HodlrFactor, CompressesOnACurve) {
  const Problem problem = {Circle(4000), "gaussian", Vector::Ones(4000)};
  EXPECT_LT(problem.Factor(1e-8)->bytes(), 4000 * 1000);
}

TEST(HodlrFactor, FailsOnASingularMatrix) {
  for (const bool semidefinite : {true, false}) {
    const Problem problem = {Vector::LinSpaced(200, 0, 1), "gaussian(length=0.4)",
                             Vector::Zero(200), semidefinite};
    EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { problem.Factor(1e-14); }, {"singular"}));
  }
}

TEST(HodlrFactor, StopsWhenCancelled) {
  const Context cancelled{.is_cancelled = [] { return true; }};
  const Problem problem = {Circle(100), "gaussian", Vector::Ones(100)};
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled, [&] { problem.Factor(1e-8, cancelled); }, {}));
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled,
                        [&] { problem.Factor(1e-8)->Solve(problem.noise, cancelled); }, {}));
}

}  // namespace
}  // namespace hcov
