#include <gtest/gtest.h>
#include <lapacke.h>

#include <cmath>
#include <numbers>
#include <vector>

#include "core/base/linalg.h"
#include "core/solver/inverse.h"
#include "core/solver/problem.h"
#include "core/solver/skeleton/skeleton.h"
#include "hcov/detail/jobs.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

constexpr double kTolerance = 1e-7;

struct System {
  Matrix coordinates;
  std::string kernel;
  Noise noise = {};
  Vector scale = {};
  bool on_lattice = true;  // Else FFT does not apply.
  CoordinateSystem frame = CoordinateSystem::kCartesian;

  Index size() const { return coordinates.rows(); }

  Matrix Dense() const {
    Matrix a = reference::KernelMatrix(Kernel::Parse(kernel), coordinates, coordinates, frame);
    if (scale.size() > 0) a = scale.asDiagonal() * a * scale.asDiagonal();
    return a + noise.Block(AllIndices(size()));
  }

  // A log-determinant is asked of every solver that has one.
  Solution Solve(const Matrix& b, const SolveOptions& options) const {
    Prior prior = PriorOn(Points(coordinates, frame), Kernel::Parse(kernel), options.method,
                          options.tolerance);
    if (scale.size() > 0) prior.scale = scale;
    LinearSystem system = {noise.is_full() ? Values(noise.full()) : Values(noise.Variances(size())),
                           std::nullopt, options.solver != Solver::kIterative, options.solver};
    if (b.cols() > 0) system.rhs = b;
    return hcov::Solve(prior, system).result;
  }
};

// By LU, which hcov does not use for whole matrices.
struct DenseAnswer {
  DenseAnswer(Matrix a, Matrix b) : x(std::move(b)), norm(OneNorm(a)) {
    const auto n = static_cast<int>(a.rows());
    std::vector<int> pivots(n);
    EXPECT_EQ(LAPACKE_dgesv(LAPACK_COL_MAJOR, n, static_cast<int>(x.cols()), a.data(), n,
                            pivots.data(), x.data(), n),
              0);
    log_determinant = a.diagonal().array().abs().log().sum();
    // LAPACK's condition estimate overlooks a pair of very close points.
    EXPECT_EQ(LAPACKE_dgetri(LAPACK_COL_MAJOR, n, a.data(), n, pivots.data()), 0);
    inverse_norm = OneNorm(a);
  }

  Matrix x;
  double norm;
  double inverse_norm = 0;
  double log_determinant = 0;
};

void ForEachSolver(const System& system, const std::function<void(const SolveOptions&)>& check) {
  for (const Method method :
       {Method::kDense, Method::kFft, Method::kH2, Method::kH, Method::kHodlr, Method::kHss}) {
    if (method == Method::kFft && !system.on_lattice) continue;
    for (const Solver solver : {Solver::kDirect, Solver::kIterative}) {
      SCOPED_TRACE(fmt::format("{}, {}", MethodName(method),
                               solver == Solver::kDirect ? "direct" : "iterative"));
      EXPECT_NO_THROW(check({.method = method, .solver = solver, .tolerance = kTolerance}));
    }
  }
}

Matrix OnCircle(Index count) {
  const Vector angles = 2 * std::numbers::pi * Uniform(count, 1, 1);
  Matrix points(count, 2);
  points << angles.array().cos(), angles.array().sin();
  return points;
}

Matrix Plane() { return LatticePoints(600, 2, 1); }

System Scattered(Matrix coordinates, std::string kernel, double noise) {
  return {std::move(coordinates), std::move(kernel), Noise::Scalar(noise), {}, false};
}

System OnLattice(Matrix coordinates, std::string kernel, double noise = 1e-2) {
  return {std::move(coordinates), std::move(kernel), Noise::Scalar(noise)};
}

// Noise from 1e-6 to 1e-2. Either seed gives the same system in another order.
System Few(Index count, std::uint64_t shuffle) {
  const Indices order = Shuffled(count, shuffle);
  const Vector noise = (std::log(1e-2) + std::log(1e-4) * Uniform(count, 1, 3).array()).exp();
  return {LatticePoints(count, 2, 2)(order, Eigen::all), "exponential(length=0.3)",
          Noise::Diagonal(noise(order))};
}

// The second strip bows away from the first, and comes close only at both ends.
Matrix TouchingStrips() {
  const Vector along = Vector::LinSpaced(300, 0, 1);
  Matrix straight(300, 2);
  Matrix bowed(300, 2);
  straight << along, Vector::Zero(300);
  bowed << along, 0.002 + 8 * along.array() * (1 - along.array());
  return Stack(straight, bowed);
}

Matrix LineInSpace() { return Uniform(600, 1, 1) * Rows({{1, 2, -3}}); }

Matrix SurveyLines() {
  Matrix points = Uniform(600, 2, 4);
  points.col(1) = (5 * points.col(1)).array().floor() / 5;
  return points;
}

Matrix ClustersAndOutlier() {
  const Matrix clusters = Uniform(6, 2, 5).replicate(100, 1) + 1e-4 * Uniform(600, 2, 6);
  return Stack(clusters, Rows({{1e6, -1e6}}));
}

System ScaledWithZeros() {
  System system = OnLattice(Plane(), "matern(nu=1.5,length=0.2)");
  system.scale = (3 * Uniform(600, 1, 7).array() - 1).max(0);
  return system;
}

System WithFullNoise() {
  const Matrix factor = Centred(300, 5, 8);
  return {LatticePoints(300, 2, 1), "exponential(length=0.1)",
          Noise::Full(0.05 * (factor * factor.transpose() + Matrix::Identity(300, 300)))};
}

System OnSphere() {
  System system = Scattered(Centred(600, 2, 9) * Eigen::Vector2d(180, 90).asDiagonal(),
                            "exponential(length=3000)", 1e-2);
  system.frame = CoordinateSystem::kLonLat;
  return system;
}

struct Case {
  std::string name;
  std::function<System()> make;
};

void PrintTo(const Case& tested, std::ostream* out) { *out << tested.name; }

std::vector<Case> Cases() {
  std::vector<Case> cases = {
      {"TwoPoints",
       [] {
         return OnLattice(Rows({{0}, {10}}),
                          "exponential(length=10,variance=2)+nugget(variance=0.5)", 0);
       }},
      {"TouchingStrips",
       [] { return Scattered(TouchingStrips(), "spherical(length=0.02)", 1e-4); }},
      {"ManyCopies",
       [] {
         return OnLattice(Stack(Plane().topRows(300), Rows({{0.5, 0.25}}).replicate(500, 1)),
                          "exponential(length=0.3)");
       }},
      {"LineInSpace", [] { return Scattered(LineInSpace(), "exponential", 1e-4); }},
      {"SurveyLines", [] { return Scattered(SurveyLines(), "matern(nu=1.5,length=0.2)", 1e-3); }},
      {"ClustersAndOutlier", [] { return Scattered(ClustersAndOutlier(), "exponential", 1e-3); }},
      {"FarFromTheOrigin",
       [] {
         return Scattered(10 * Uniform(100, 2, 1) + Rows({{500000, 5700000}}).replicate(100, 1),
                          "gaussian(length=2)", 1e-6);
       }},
      {"GridWithThreeLengths",
       [] {
         return OnLattice(Grid({{0, 3, 3}, {0, 2, 4}, {0, 1, 5}}).Centres(),
                          "exponential(length=[2,1,0.3])", 0);
       }},
      {"Line", [] { return OnLattice(LatticePoints(600, 1, 1), "matern(nu=2.5,length=0.1)"); }},
      {"Volume", [] { return OnLattice(LatticePoints(800, 3, 1), "exponential(length=0.5)"); }},
      {"PlaneWithoutNoise", [] { return Scattered(Uniform(1500, 2, 1), "exponential", 0); }},
      {"ScaleWithZeros", ScaledWithZeros},
      {"FullNoise", WithFullNoise},
      {"Sphere", OnSphere},
  };
  for (const Index count :
       {Index{1}, Index{2}, 2 * kTestLeafSize - 1, 2 * kTestLeafSize, 2 * kTestLeafSize + 1}) {
    for (const std::uint64_t shuffle : {1, 2}) {
      cases.push_back(
          {fmt::format("Points{}Order{}", count, shuffle), [=] { return Few(count, shuffle); }});
    }
  }
  for (const auto& named : std::vector<std::pair<std::string, std::string>>{
           {"ShortLength", "exponential(length=1e-4)"},
           {"LongLength", "exponential(length=1e4)"},
           {"Anisotropic", "exponential(length=[1,0.01],angle=40)"},
           {"MaternRough", "matern(nu=0.3,length=0.3)"},
           {"MaternOne", "matern(nu=1,length=0.3)"},
           {"MaternSeven", "matern(nu=7,length=0.3)"},
           {"MaternSixty", "matern(nu=60,length=0.3)"},
           {"Linear", "linear"},
           {"ThinPlate", "thin_plate"}}) {
    cases.push_back({named.first, [=] { return OnLattice(Plane(), named.second); }});
  }
  // Radial basis functions on the unit circle, with a zero diagonal. All are indefinite.
  for (const std::string kernel :
       {"quadric", "multiquadric", "inverse_quadric", "inverse_multiquadric", "exponential",
        "gaussian", "logarithm"}) {
    cases.push_back({"Circle_" + kernel, [=] {
                       return Scattered(OnCircle(2048), kernel, kernel == "logarithm" ? 0 : -1);
                     }});
  }
  return cases;
}

class EverySolver : public testing::TestWithParam<Case> {};

INSTANTIATE_TEST_SUITE_P(Systems, EverySolver, testing::ValuesIn(Cases()),
                         [](const auto& test) { return test.param.name; });

TEST_P(EverySolver, AgreesWithDense) {
  const System system = GetParam().make();
  const Matrix a = system.Dense();
  const Matrix b = Centred(system.size(), 2, 11);
  const DenseAnswer expected(a, b);
  const auto size = static_cast<double>(system.size());

  ForEachSolver(system, [&](const SolveOptions& options) {
    const Solution result = system.Solve(b, options);
    EXPECT_LE(result.error_estimate, kTolerance);
    for (Index j = 0; j < b.cols(); ++j) {
      const double residual = RelativeError(a * result.x.col(j), b.col(j));
      EXPECT_LE(residual, kTolerance);
      EXPECT_LE((result.x - expected.x).col(j).norm(),
                kTolerance * expected.inverse_norm * b.col(j).norm());
      // The estimate comes from a sample of rows, and this residual has its own rounding.
      const double rounding = 1e-15 * expected.norm * result.x.col(j).norm() / b.col(j).norm();
      EXPECT_LE(residual, 2 * result.residual + rounding);
    }
    if (options.solver == Solver::kIterative) return;
    const double error = std::abs(result.log_determinant.value_or(NAN) - expected.log_determinant);
    EXPECT_LE(error / size, kTolerance);
    EXPECT_LE(error / size, 2 * result.error_estimate + 1e-14);
  });
}

TEST(Solve, NuggetAlone) {
  const System system =
      OnLattice(Grid({{0, 1, 40}, {0, 1, 25}}).Centres(), "nugget(variance=0.25)", 0);
  const Matrix b = Centred(1000, 1, 1);
  ForEachSolver(system, [&](const SolveOptions& options) {
    const Solution result = system.Solve(b, options);
    EXPECT_LE(RelativeError(result.x, 4 * b), kTolerance);
    if (options.solver == Solver::kIterative) return;
    EXPECT_NEAR(result.log_determinant.value_or(NAN), -1386.29436, 1e-5);
  });
}

TEST(Solve, SevenRightHandSidesEqualSevenSolves) {
  const System system = OnLattice(LatticePoints(200, 2, 1), "exponential(length=0.1)", 1);
  Matrix b = Centred(200, 7, 1);
  b.col(2) *= 1e-12;
  b.col(5).setZero();
  const DenseAnswer dense(system.Dense(), b);
  ForEachSolver(system, [&](const SolveOptions& options) {
    const Matrix together = system.Solve(b, options).x;
    for (Index j = 0; j < b.cols(); ++j) {
      EXPECT_LE((together.col(j) - system.Solve(b.col(j), options).x).norm(),
                2 * kTolerance * dense.inverse_norm * b.col(j).norm());
    }
  });
}

TEST(Solve, SingularSystemFailsWithCauseAndRemedy) {
  const System system = OnLattice(Vector::LinSpaced(200, 0, 1), "gaussian(length=0.4)", 0);
  ForEachSolver(system, [&](const SolveOptions& options) {
    EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { system.Solve(Centred(200, 1, 1), options); },
                          {"numerically singular", "noise variance of at least"}));
  });
}

TEST(Solve, RepeatedPointsWithoutNoiseAreNamed) {
  Matrix points = Grid({{0, 1, 20}, {0, 1, 10}}).Centres();
  points.row(150) = points.row(16);
  const System system = OnLattice(points, "exponential", 0);
  ForEachSolver(system, [&](const SolveOptions& options) {
    EXPECT_TRUE(Refuses([&] { system.Solve(Centred(200, 1, 1), options); }, {"17", "151"}));
  });
}

TEST(Solve, LogDeterminantIsDeterministicAndNeedsNoRightHandSide) {
  const System system = OnLattice(Plane(), "exponential(length=0.3)");
  ForEachSolver(system, [&](const SolveOptions& options) {
    if (options.solver == Solver::kIterative) return;
    const Solution alone = system.Solve(Matrix(600, 0), options);
    ASSERT_TRUE(alone.log_determinant);
    EXPECT_EQ(alone.log_determinant, system.Solve(Matrix(600, 0), options).log_determinant);
    EXPECT_NEAR(alone.log_determinant.value_or(NAN),
                system.Solve(Centred(600, 1, 1), options).log_determinant.value_or(NAN),
                2 * 600 * kTolerance);
  });
}

TEST(Solve, SkeletonFactorTimesItsTransposeIsTheMatrix) {
  const System system = Scattered(Uniform(900, 2, 1), "exponential(length=0.5)", 1e-2);
  const Points points(system.coordinates);
  const Kernel kernel = Kernel::Parse(system.kernel);
  const Matrix a = system.Dense();
  for (const bool weak : {true, false}) {
    SCOPED_TRACE(weak ? "weak" : "strong");
    SkeletonOptions options = {weak, 1e-6, 0.05, kTestLeafSize};
    const auto factor =
        FactorSkeletons(SystemOf({&points, &kernel, {}, system.noise}), options, {});
    const Matrix w = factor->Correlate(Matrix::Identity(900, 900), {});
    const double error = RelativeError(w * w.transpose(), a);
    EXPECT_LE(error, options.quality);
    EXPECT_GT(error, 1e-13) << "nothing was compressed";

    const auto indefinite =
        FactorSkeletons(SystemOf({&points, &kernel, {}, Noise::Scalar(-1)}), options, {});
    EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { indefinite->Correlate(w, {}); }, {}));
  }
}

}  // namespace
}  // namespace hcov
