#include "hcov/detail/jobs.h"

#include <gmock/gmock.h>

#include <Eigen/LU>

#include "hcov/detail/filter.h"
#include "hcov/detail/nonlinear.h"
#include "hcov/detail/rays.h"
#include "tests/core/models.h"

namespace hcov {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr double kTolerance = 1e-6;

class Jobs : public MethodTest {
 protected:
  static Prior PriorFor(const InverseProblem& problem, double tolerance = kTolerance) {
    return PriorOn(problem.points, Kernel::Parse(problem.kernel), GetParam(), tolerance);
  }

  static Matrix DenseQ(const InverseProblem& problem) {
    return reference::KernelMatrix(Kernel::Parse(problem.kernel), problem.points);
  }

  static void ExpectMatches(const InverseProblem& problem, const Reported<Answer>& got,
                            double tolerance = kTolerance) {
    const auto& [answer, report] = got;
    const DenseTruth truth(problem);
    const InverseAnswer plain = {answer.mean,
                                 answer.variance ? *answer.variance : PosteriorVariance()};
    EXPECT_LE(truth.MeanError(plain), tolerance);
    if (answer.variance) {
      EXPECT_LE(truth.VarianceError(plain), tolerance);
    }
    EXPECT_LE(report.error_estimate, tolerance);
  }
};

INSTANTIATE_TEST_SUITE_P(Methods, Jobs,
                         testing::Values(Method::kDense, Method::kH2, Method::kHodlr),
                         MethodTest::Name);

TEST_P(Jobs, AForwardModelThatIsLinearGivesTheLinearAnswer) {
  const InverseProblem problem = Crosswell();
  const Grid grid = problem.points.grid().value();
  const SparseMatrix h = TraceRays(grid, CrosswellRays(grid, 12, 24));
  int runs = 0;
  const auto run = [&](ConstMatrixRef fields) {
    if (++runs == 2) throw std::runtime_error("a failed trial");
    return Matrix(h * fields);
  };
  const auto [got, report] = InvertNonlinear(
      PriorFor(problem, 1e-4), {run, [&](ConstVectorRef) { return Array(Matrix(h)); }},
      {.noise = 1e-4}, {problem.observations}, {.variance = true});
  EXPECT_TRUE(got.converged);
  ExpectMatches(problem, {got.latent, report}, 1e-4);
}

TEST_P(Jobs, InversionKeepsItsToleranceWhereTheOperatorsIsNotEnough) {
  const InverseProblem problem = Crosswell();
  const Survey survey = {Rays{CrosswellRays(problem.points.grid().value(), 12, 24)}, 1e-4};
  const auto got =
      Condition(PriorFor(problem, 1e-4), survey, {problem.observations}, {.variance = true});
  ExpectMatches(problem, got, 1e-4);
  EXPECT_EQ(got.report.method, GetParam());
  EXPECT_TRUE(got.report.warnings.empty());
}

TEST_P(Jobs, EveryKindOfMeasurementAndSolverGivesOnePosterior) {
  InverseProblem problem = AtSites(Points(DistinctPoints(500)), 200, "exponential(length=0.3)");
  problem.drift_degree = 1;
  problem.observations[7] = std::nan("");
  const Matrix totals = RandomMeasurement(3, 500, 0.2, 4).cwiseAbs();
  const Matrix q = DenseQ(problem);
  // The totals are three more unknowns.
  const Matrix all = Stack(Matrix::Identity(500, 500), totals);
  Matrix h = Matrix::Zero(200, 503);
  h.leftCols(500) = problem.measurement;
  const reference::Inversion exact = reference::Invert(
      {all * q * all.transpose(), h, 0.01 * Matrix::Identity(200, 200),
       all * reference::PolynomialDrift(problem.points.coordinates(), 1), problem.observations});

  for (const Measurement& measurement :
       {Measurement(Array(problem.measurement)),
        Measurement(SparseArray(ToSparse(problem.measurement))),
        Measurement(Sites{problem.points.coordinates().topRows(200)})}) {
    for (const Solver solver : {Solver::kDirect, Solver::kIterative}) {
      SCOPED_TRACE(
          fmt::format("measurement {}, solver {}", measurement.index(), static_cast<int>(solver)));
      const Wanted wanted = {
          solver == Solver::kDirect, {}, Aggregates{AnyMatrix(Array(totals))}, solver};
      const auto got =
          Condition(PriorFor(problem), {measurement, 0.01, {1}}, {problem.observations}, wanted);
      ExpectMatches(problem, got);
      EXPECT_THAT(got.report.warnings, ElementsAre("observations: dropped 1 of 200 as missing"));
      EXPECT_LE(RelativeError(got.result.aggregate_means, exact.mean.tail(3)), kTolerance);
      EXPECT_LE(RelativeError(got.result.aggregates->variance, exact.variance.tail(3)),
                100 * kTolerance);
      EXPECT_THAT(got.result.drift_names, ElementsAre("constant", "x", "y"));
    }
  }
}

TEST_P(Jobs, AMatrixWithoutZerosGivesThePosteriorByEitherSolver) {
  InverseProblem problem = Averages("matern(1.5,length=0.3)");
  problem.measurement = Uniform(40, 600, 7).array().pow(8) / 60;
  problem.observations[3] = std::nan("");
  for (const Solver solver : {Solver::kDirect, Solver::kIterative}) {
    const Wanted wanted = {.variance = solver == Solver::kDirect, .solver = solver};
    ExpectMatches(problem, Condition(PriorFor(problem), {Array(problem.measurement), 0.01},
                                     {problem.observations}, wanted));
  }
}

TEST_P(Jobs, AVarianceNeedsOnlyTheRowsThatAreMissing) {
  InverseProblem problem = Averages("matern(1.5,length=0.3)");
  problem.observations[3] = std::nan("");
  const Answer answer = Condition(PriorFor(problem), {Array(problem.measurement), 0.01},
                                  {.missing_rows = {3}}, {.variance = true})
                            .result;
  EXPECT_EQ(answer.mean.mean.size(), 0);
  EXPECT_LE(DenseTruth(problem).VarianceError({{}, *answer.variance}), kTolerance);
}

TEST_P(Jobs, DrawsHaveTheVarianceOfTheirDistribution) {
  constexpr Index kDraws = 600;
  const InverseProblem problem =
      AtSites(Points(DistinctPoints(300)), 100, "exponential(length=0.1)");
  const Prior prior = PriorFor(problem, 1e-3);
  const Matrix unconditional = DrawPrior(prior, {kDraws, 1}, 5.0).result;
  EXPECT_NEAR((unconditional.array() - 5).square().mean(), 1, 0.05);
  const Answer answer = Condition(prior, {Sites{problem.points.coordinates().topRows(100)}, 0.01},
                                  {problem.observations}, {.variance = true, .draws = {kDraws, 1}})
                            .result;
  const Vector squares =
      (answer.draws.colwise() - answer.mean.mean).rowwise().squaredNorm() / kDraws;
  EXPECT_LE(LargestError(squares.cwiseQuotient(answer.variance->variance), Vector::Ones(300)), 0.3);
}

TEST_P(Jobs, MultiplyAndSolveInSpaceAndTime) {
  const InverseProblem problem = Averages("exponential(length=0.3)");
  const Kernel in_time = Kernel::Parse("exponential(length=2)");
  const Matrix times = Rows({{0}, {1.5}});
  Prior prior = PriorFor(problem);
  prior.source = SpaceTime::Of({Field{Array(times), in_time}}, prior);
  const Matrix d = reference::KernelMatrix(in_time, times, times);
  const Matrix e = DenseQ(problem);
  const auto exact = [&](const Matrix& x) -> Matrix {
    return (e * x.reshaped(600, 2) * d).reshaped();
  };
  const Matrix b = Centred(1200, 1, 1);
  EXPECT_LE(RelativeError(Multiply(prior, b).result, exact(b)), kTolerance);
  const Matrix x = Solve(prior, {.noise = 0.1, .rhs = b}).result.x;
  EXPECT_LE(RelativeError(exact(x) + 0.1 * x, b), kTolerance);
}

// A random walk is an inversion of its steps, whose covariance is min(t, s) Q.
TEST_P(Jobs, AFilterEndsWhereAnInversionOfAllStepsDoes) {
  const InverseProblem problem =
      AtSites(Points(DistinctPoints(300)), 20, "exponential(length=0.3)");
  const Matrix q = DenseQ(problem);
  const Matrix series = Centred(2, 20, 5);
  Matrix both(600, 600);
  both << q, q, q, 2 * q;
  Matrix h = Matrix::Zero(40, 600);
  h.topLeftCorner(20, 300) = h.bottomRightCorner(20, 300) = problem.measurement;
  const reference::Inversion exact = reference::Invert(
      {both, h, 0.01 * Matrix::Identity(40, 40), Matrix(600, 0), series.transpose().reshaped()});
  const auto [estimate, report] = RunFilter(PriorFor(problem), {Array(problem.measurement), 0.01},
                                            series, /*with_variance=*/true);
  EXPECT_LE(RelativeError(estimate.mean, exact.mean.tail(300)), kTolerance);
  EXPECT_LE(LargestError(estimate.variance, exact.variance.tail(300)), 2 * kTolerance);
  EXPECT_TRUE(report.warnings.empty());

  const FilterOutputs whole = {.variance = true, .history = History::kSmoothed};
  const FilterEstimate smoothed =
      RunFilter(PriorFor(problem), {Array(problem.measurement), 0.01}, Series{series}, whole)
          .result;
  EXPECT_LE(RelativeError(Vector(smoothed.means.reshaped()), exact.mean), kTolerance);
  EXPECT_LE(LargestError(Vector(smoothed.variances.reshaped()), exact.variance), 2 * kTolerance);
}

TEST_P(Jobs, AFitHasTheLikelihoodOfItsKernel) {
  const InverseProblem problem =
      AtSites(Points(DistinctPoints(300)), 300, "exponential(length=0.2)");
  const Vector y = DrawPrior(PriorFor(problem), {1, 3}).result;
  const FitResult fit =
      Fit(PriorFor(problem), {.noise = 0.01, .drift = {-1}}, {y}, {.fixed = {"noise"}}).result;
  const auto likelihood = [&](const Kernel& kernel) {
    const Eigen::PartialPivLU<Matrix> lu(reference::KernelMatrix(kernel, problem.points) +
                                         0.01 * Matrix::Identity(300, 300));
    return -(300 * std::log(2 * std::numbers::pi) +
             lu.matrixLU().diagonal().array().abs().log().sum() + y.dot(lu.solve(y))) /
           2;
  };
  EXPECT_NEAR(fit.log_likelihood, likelihood(fit.kernel), 300 * kTolerance);
  EXPECT_GT(fit.log_likelihood, likelihood(Kernel::Parse(problem.kernel)));
}

TEST_P(Jobs, WhatRoundingPreventsIsAWarning) {
  const InverseProblem problem = Crosswell();
  const auto got = Condition(PriorFor(problem, 1e-14), {Array(problem.measurement), 1e-4},
                             {problem.observations});
  EXPECT_THAT(got.report.warnings, ElementsAre(HasSubstr("tolerance: 1e-14 was not met")));
  EXPECT_LE(DenseTruth(problem).MeanError({got.result.mean, {}}), got.report.error_estimate);
}

TEST(JobErrors, CarryThePathOfTheFieldAtFault) {
  const auto path_of = [](const std::function<void()>& job) {
    try {
      job();
    } catch (const Error& error) {
      return error.path();
    }
    return std::vector<std::string>{"no error"};
  };
  const Kernel kernel = Kernel::Parse("exponential");
  const Prior line = {Field{Grid({{0, 1, 4}}), kernel}};
  const Vector two = Vector::Ones(2);
  const Vector bad = Rows({{0}, {std::nan("")}});
  EXPECT_THAT(path_of([&] { Multiply(line, two); }), ElementsAre("x"));
  EXPECT_THAT(path_of([&] { Solve(line, {.noise = two, .log_determinant = true}); }),
              ElementsAre("noise"));
  EXPECT_THAT(path_of([&] { Condition(line, {}, {two}); }), ElementsAre("operator"));
  EXPECT_THAT(path_of([&] { Condition(line, {Sites{bad}}, {two}); }), ElementsAre("sites"));
  EXPECT_THAT(path_of([&] { Condition(line, {Sites{two}}, {}); }), ElementsAre("observations"));
  EXPECT_THAT(path_of([&] { Fit(line, {}, {two}); }), ElementsAre("observations"));
  EXPECT_THAT(path_of([&] { RunFilter(line, {Array(Matrix::Ones(1, 4))}, Matrix::Ones(3, 2)); }),
              ElementsAre("series"));
  const Prior skew = {SpaceTime::Of({Array(Rows({{1, 2}, {0, 1}}))}, line)};
  EXPECT_THAT(path_of([&] { Multiply(skew, Vector::Ones(8)); }), ElementsAre("time_covariance"));
}

}  // namespace
}  // namespace hcov
