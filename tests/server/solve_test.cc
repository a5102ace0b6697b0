#include <gmock/gmock.h>

#include <Eigen/LU>
#include <cmath>
#include <future>

#include "tests/support/loopback.h"
#include "tests/support/scenario.h"

namespace hcov::testing {
namespace {

using ::testing::HasSubstr;

class Solves : public ::testing::Test {
 protected:
  // Checks the residual, and the log-determinant if there is one, against dense algebra.
  client::Report Solve() {
    const auto [x, report] = client_.Solve(model_, rhs_, options_);
    Matrix a = ReferenceCovariance(model_);
    a.diagonal().array() += std::get<double>(options_.noise);
    const double tolerance = model_.tolerance.value_or(1e-6);
    EXPECT_LE(RelativeError(a * x, rhs_), tolerance);
    EXPECT_LE(report.residual.value_or(1), tolerance);
    EXPECT_THAT(report.warnings, ::testing::IsEmpty());
    EXPECT_EQ(report.log_determinant.has_value(), options_.log_determinant);
    if (options_.log_determinant) {
      const double exact = a.partialPivLu().matrixLU().diagonal().array().abs().log().sum();
      EXPECT_NEAR(report.log_determinant.value_or(NAN), exact, tolerance * kSize);
    }
    return report;
  }

  client::Error Failure() {
    return ErrorOf([&] { client_.Solve(model_, rhs_, options_); });
  }

  static constexpr Index kSize = 900;
  Loopback server_;
  client::Client client_ = server_.NewClient();
  client::Model model_ = {.grid = {{0, 9, 45}, {0, 4, 20}},
                          .kernel = "exponential(length=3,variance=2)",
                          .method = "h2"};
  client::SolveOptions options_ = {.noise = 0.05, .log_determinant = true};
  Matrix rhs_ = RandomMatrix(kSize, 2, 1);
};

TEST_F(Solves, EveryMethodAndSolver) {
  for (const char* method : {"dense", "fft", "h2", "h", "hodlr", "hss"}) {
    for (const std::string solver : {"iterative", "direct"}) {
      model_.method = method;
      options_.solver = solver;
      options_.log_determinant = solver == "direct";
      const client::Report report = Solve();
      EXPECT_EQ(report.method, method);
      EXPECT_EQ(report.solver, solver);
      EXPECT_GT(report.iterations, 0);
    }
  }
}

TEST_F(Solves, LogDeterminantAlonePreparesForSolves) {
  const auto [x, cold] = client_.Solve(model_, Matrix(kSize, 0), options_);
  EXPECT_EQ(x.cols(), 0);
  EXPECT_EQ(cold.cache, "built");
  EXPECT_FALSE(cold.residual);
  const client::Report warm = Solve();
  EXPECT_EQ(warm.cache, "memory");
  EXPECT_EQ(warm.log_determinant, cold.log_determinant);
}

TEST_F(Solves, AutoUsesACachedFactorizationRatherThanIterate) {
  options_.log_determinant = false;
  EXPECT_EQ(Solve().solver, "iterative");
  options_.solver = "direct";
  EXPECT_EQ(Solve().cache, "built");
  options_.solver = "auto";
  const client::Report report = Solve();
  EXPECT_EQ(report.solver, "direct");
  EXPECT_EQ(report.cache, "memory");
}

TEST_F(Solves, EachChangeGetsItsOwnAnswer) {
  EXPECT_EQ(Solve().cache, "built");
  options_.noise = 0.06;
  EXPECT_EQ(Solve().cache, "built");
  model_.kernel = "exponential(length=3,variance=3)";
  EXPECT_EQ(Solve().cache, "built");
  model_.scale = Matrix(1 + RandomMatrix(kSize, 1, 2).array());
  EXPECT_EQ(Solve().cache, "built");
  model_.tolerance = 1e-10;
  EXPECT_EQ(Solve().cache, "built");
  model_.tolerance = 1e-3;
  EXPECT_EQ(Solve().cache, "memory");
}

// A product is served by the loosest cached operator that is accurate enough, so its error would
// change if the second solve had built a looser one of its own.
TEST_F(Solves, MoreNoiseReusesTheOperator) {
  options_.noise = 1e-3;
  Solve();
  client::Model loose = model_;
  loose.tolerance = 1e-2;
  const client::Report before = client_.Prepare(loose);
  EXPECT_EQ(before.cache, "memory");
  options_.noise = 100.0;
  Solve();
  EXPECT_EQ(client_.Prepare(loose).error_estimate, before.error_estimate);
}

TEST_F(Solves, ConcurrentClientsBuildOnce) {
  std::vector<std::future<client::SolveResult>> results(6);
  for (auto& result : results) {
    result = std::async(std::launch::async,
                        [&] { return server_.NewClient().Solve(model_, rhs_, options_); });
  }
  int builders = 0;
  for (auto& result : results) builders += result.get().report.cache == "built" ? 1 : 0;
  EXPECT_EQ(builders, 1);
  EXPECT_EQ(Solve().cache, "memory");
}

TEST_F(Solves, SingularSystemLeavesTheCacheSound) {
  model_.kernel = "gaussian(length=4)";
  options_.noise = 0.0;
  for (int attempt = 0; attempt < 2; ++attempt) {
    const client::Error error = Failure();
    EXPECT_EQ(error.code(), client::ErrorCode::kNumerical);
    EXPECT_THAT(error.what(), HasSubstr("numerically singular"));
  }
  options_.noise = 0.01;
  Solve();
}

TEST_F(Solves, BadInputIsNamed) {
  const auto expect_refusal = [&](const std::string& words) {
    const client::Error error = Failure();
    EXPECT_EQ(error.code(), client::ErrorCode::kInvalidArgument);
    EXPECT_THAT(error.what(), HasSubstr(words));
  };
  options_ = {.log_determinant = true, .solver = "iterative"};
  expect_refusal("solver: iterative; a log-determinant needs");
  options_ = {.solver = "fast"};
  expect_refusal("solver: 'fast'; it must be one of auto, direct, iterative");
  options_ = {.noise = client::DiagonalNoise{RandomMatrix(3, 1, 1)}};
  expect_refusal("per unknown");
  options_ = {};
  rhs_(4, 1) = NAN;
  expect_refusal("rhs");
  rhs_.setOnes(3, 1);
  expect_refusal("rhs: 3 rows");
  rhs_.resize(kSize, 0);
  expect_refusal("rhs: not given");
}

}  // namespace
}  // namespace hcov::testing
