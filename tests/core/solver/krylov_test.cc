#include "core/solver/krylov.h"

#include <cmath>
#include <utility>

#include "core/base/linalg.h"
#include "core/solver/inverse_cholesky.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

using Outcome = KrylovResult::Outcome;

// V diag(eigenvalues) Vᵀ, always with the same V.
Matrix WithSpectrum(const Vector& eigenvalues) {
  Matrix v = Matrix::Identity(eigenvalues.size(), eigenvalues.size());
  QrFactor(Centred(v.rows(), v.cols(), 1)).ApplyQ(Transpose::kNo, v);
  return v * eigenvalues.asDiagonal() * v.transpose();
}

Vector Decades(Index size, double count) {
  return (std::log(10) * Vector::LinSpaced(size, 0, count).array()).exp();
}

LinearMap Times(Matrix a, Index* columns = nullptr) {
  return [a = std::move(a), columns](ConstMatrixRef x) -> Matrix {
    if (columns != nullptr) *columns += x.cols();
    return a * x;
  };
}

Matrix Unchanged(ConstMatrixRef x) { return x; }

class Krylov : public testing::TestWithParam<bool> {
 protected:
  static KrylovResult Run(const LinearMap& matrix, const LinearMap& preconditioner, const Matrix& b,
                          const KrylovOptions& options, const Context& context = {}) {
    return (GetParam() ? Gmres : ConjugateGradients)(matrix, preconditioner, b, options, context);
  }
};

INSTANTIATE_TEST_SUITE_P(Methods, Krylov, testing::Bool(),
                         [](const auto& test) { return test.param ? "gmres" : "cg"; });

TEST_P(Krylov, SolvesColumnsOfAnySizeAndReportsTheirTrueResiduals) {
  const Vector spectrum = Decades(150, 2);
  const Matrix a = WithSpectrum(spectrum);
  Matrix b = Centred(150, 5, 2);
  b.col(0) = WithSpectrum(Vector::Unit(150, 0)) * b.col(0);  // An eigenvector ends at once.
  const Vector units = Rows({{1}, {1e-200}, {0}, {1e200}, {1}});
  const KrylovResult result = Run(Times(a), Unchanged, b * units.asDiagonal(), {.tolerance = 1e-9});
  EXPECT_EQ(result.outcome, Outcome::kConverged);
  EXPECT_EQ(result.x.col(2), Vector::Zero(150));
  EXPECT_EQ(result.residuals[2], 0);
  for (const Index j : {0, 1, 3, 4}) {
    const Vector x = result.x.col(j) / units[j];
    EXPECT_LE(result.residuals[j], 1e-9);
    EXPECT_NEAR(result.residuals[j], RelativeError(a * x, b.col(j)), 1e-13);
    EXPECT_LE(RelativeError(x, WithSpectrum(spectrum.cwiseInverse()) * b.col(j)), 1e-7);
  }
}

TEST_P(Krylov, APerfectPreconditionerCostsOneSolveAndOneProduct) {
  const Vector spectrum = Decades(80, 4);
  Index products = 0;
  Index solves = 0;
  const Matrix b = Centred(80, 3, 2);
  const KrylovResult result = Run(Times(WithSpectrum(spectrum), &products),
                                  Times(WithSpectrum(spectrum.cwiseInverse()), &solves), b, {});
  EXPECT_EQ(products, 3);
  EXPECT_EQ(solves, 3);
  EXPECT_EQ(result.outcome, Outcome::kConverged);
  EXPECT_LE(RelativeError(WithSpectrum(spectrum) * result.x, b), 1e-10);
}

TEST_P(Krylov, RestartsWhenTheRecurrenceHasDrifted) {
  const Matrix a = WithSpectrum(Decades(80, 1));
  int calls = 0;
  const LinearMap faulty = [&](ConstMatrixRef x) -> Matrix {
    return (++calls == 2 ? 1.001 : 1) * (a * x);
  };
  const Matrix b = Centred(80, 1, 2);
  const KrylovResult result = Run(faulty, Unchanged, b, {.tolerance = 1e-10});
  EXPECT_EQ(result.outcome, Outcome::kConverged);
  EXPECT_LE(RelativeError(a * result.x, b), 1e-10);
}

TEST_P(Krylov, SaysWhyItStopped) {
  const Matrix a = WithSpectrum(Decades(80, 2));
  const Matrix b = Centred(80, 2, 2);
  const KrylovResult cut = Run(Times(a), Unchanged, b, {.max_iterations = 9});
  EXPECT_EQ(cut.outcome, Outcome::kIterationLimit);
  EXPECT_EQ(cut.iterations, 9);
  EXPECT_NEAR(cut.residuals[1], RelativeError(a * cut.x.col(1), b.col(1)), 1e-13);

  const KrylovResult stalled = Run(Times(a), Unchanged, b, {1e-30, 100000});
  EXPECT_EQ(stalled.outcome, Outcome::kStalled);
  EXPECT_LT(stalled.iterations, 1000);
  EXPECT_LE(RelativeError(a * stalled.x, b), 1e-13);

  const KrylovResult singular = Run(Times(Matrix::Zero(80, 80)), Unchanged, b, {});
  EXPECT_NE(singular.outcome, Outcome::kConverged);
  EXPECT_EQ(singular.residuals, Vector::Ones(2));

  const Context cancelled = {.is_cancelled = [] { return true; }};
  EXPECT_TRUE(
      FailsWith(ErrorCode::kCancelled, [&] { Run(Times(a), Unchanged, b, {}, cancelled); }, {}));
}

TEST(IndefiniteMatrix, OnlyGmresTakesIt) {
  Vector spectrum = Decades(400, 1.5);
  spectrum(Eigen::seq(0, 399, 2)) *= -1;
  const Matrix a = WithSpectrum(spectrum);
  const Matrix b = Centred(400, 2, 2);
  EXPECT_EQ(ConjugateGradients(Times(a), Unchanged, b, {}, {}).outcome, Outcome::kIndefinite);
  const KrylovResult result = Gmres(Times(a), Unchanged, b, {1e-10, 5000}, {});
  EXPECT_GT(result.iterations, 200) << "it never restarted";
  EXPECT_LE(RelativeError(a * result.x, b), 1e-10);
}

KernelSystem SystemOn(const Matrix& points, const std::string& kernel, double noise) {
  return {std::make_shared<KernelEntries>(Points(points), Kernel::Parse(kernel)),
          Vector::Ones(points.rows()), Vector::Constant(points.rows(), noise), true};
}

Matrix DenseOf(const Matrix& points, const std::string& kernel, const KernelSystem& system) {
  Matrix a = system.factors.asDiagonal() *
             reference::KernelMatrix(Kernel::Parse(kernel), points, points) *
             system.factors.asDiagonal();
  a.diagonal() += system.noise;
  return a;
}

TEST(InverseCholesky, IsExactWhenEveryPointIsANeighbour) {
  for (const Index size : {1, 2, 25, 60}) {
    const Matrix points = Uniform(size, 2, 1);
    const KernelSystem system = SystemOn(points, "exponential", 0.01);
    const Matrix x = Centred(size, 11, 2);
    const Matrix b = DenseOf(points, "exponential", system) * x;
    EXPECT_LE(RelativeError(BuildInverseCholesky(system, {})->Solve(b, {}), x), 1e-11) << size;
  }
}

TEST(InverseCholesky, NeedsFewIterationsWithCopiesOutliersAndZeroFactors) {
  for (const Index dimension : {1, 2, 3}) {
    Matrix points = Uniform(1500, dimension, 1);
    points.topRows(200).rowwise() = Vector(points.row(200)).transpose();
    points.row(300).setConstant(1e6);
    KernelSystem system = SystemOn(points, "exponential", 1e-3);
    system.factors = 0.5 + Uniform(1500, 1, 2).array();
    system.factors.tail(100).setZero();
    const auto inverse = BuildInverseCholesky(system, {});
    const KrylovResult result = ConjugateGradients(
        Times(DenseOf(points, "exponential", system)),
        [&](ConstMatrixRef r) { return inverse->Solve(r, {}); }, Centred(1500, 2, 3), {1e-8}, {});
    EXPECT_EQ(result.outcome, Outcome::kConverged) << dimension;
    EXPECT_LE(result.iterations, 40) << dimension;
  }
}

TEST(InverseCholesky, StillHelpsInManyDimensions) {
  const Matrix points = Uniform(1000, 8, 1);
  const KernelSystem system = SystemOn(points, "exponential", 1e-3);
  const auto inverse = BuildInverseCholesky(system, {});
  const LinearMap matrix = Times(DenseOf(points, "exponential", system));
  const auto iterations = [&](const LinearMap& preconditioner) {
    return ConjugateGradients(matrix, preconditioner, Centred(1000, 1, 3), {1e-8}, {}).iterations;
  };
  EXPECT_LT(2 * iterations([&](ConstMatrixRef r) { return inverse->Solve(r, {}); }),
            iterations(Unchanged));
}

TEST(InverseCholesky, IsSymmetricAndCloseAcrossPatches) {
  const KernelSystem system = SystemOn(Uniform(20000, 2, 1), "exponential", 1e-3);
  const auto inverse = BuildInverseCholesky(system, {});
  const Matrix b = Centred(20000, 2, 2);
  const Matrix x = inverse->Solve(b, {});
  EXPECT_NEAR(b.col(0).dot(x.col(1)), b.col(1).dot(x.col(0)), 1e-12 * b.col(0).dot(x.col(0)));
  // For x = A⁻¹ b, xᵀ A x = xᵀ b.
  const Matrix ax = system.kernel->MultiplyRows(AllIndices(20000), x, {}) + 1e-3 * x;
  EXPECT_NEAR(x.col(0).dot(ax.col(0)) / x.col(0).dot(b.col(0)), 1, 0.02);
}

TEST(InverseCholesky, RefusesWhatIsNotDefinite) {
  KernelSystem system = SystemOn(Vector::LinSpaced(200, 0, 1), "gaussian(length=0.4)", 0);
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { BuildInverseCholesky(system, {}); },
                        {"numerically singular", "noise"}));
  system.noise.setConstant(-0.5);
  system.semidefinite = false;
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { BuildInverseCholesky(system, {}); },
                        {"not positive definite"}));
}

}  // namespace
}  // namespace hcov
