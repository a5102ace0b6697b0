#include <gtest/gtest.h>

#include <cmath>
#include <numbers>
#include <string>

#include "core/base/linalg.h"
#include "core/fit/maximize.h"
#include "core/fit/optimize.h"
#include "core/fit/validation.h"
#include "core/operator/entries.h"
#include "tests/core/fixtures.h"

namespace hcov {
namespace {

FitResult FitAlone(const FitProblem& problem, const FitOptions& options) {
  const Context context;
  return Maximize(OwnResources(context), problem, options);
}

Matrix CovarianceOf(const Points& points, const Kernel& kernel, double noise) {
  Matrix psi = KernelEntries(points, kernel).Whole({});
  psi.diagonal().array() += noise;
  return psi;
}

Vector Simulate(const Points& points, const std::string& kernel, double noise) {
  Matrix lower = CovarianceOf(points, Kernel::Parse(kernel), noise);
  EXPECT_TRUE(FactorCholesky(lower, {}));
  const Matrix u = Uniform(points.size(), 2, 2);
  const Vector white =
      (-2 * (1 - u.col(0).array()).log()).sqrt() * (2 * std::numbers::pi * u.col(1).array()).cos();
  return lower.triangularView<Eigen::Lower>() * white;
}

struct Case {
  std::string name;
  std::string truth;
  std::string form;
};

class StagedFitTest : public testing::TestWithParam<Case> {};

// Noise that is given as a matrix sends the whole search to the dense likelihood.
TEST_P(StagedFitTest, EndsWithinAFractionOfAStandardErrorOfTheDenseMaximum) {
  const Points points(Uniform(700, 2, 1));
  const Drift drift = Drift::Polynomial(points, 1);
  FitProblem problem = {.points = points,
                        .kernel = Kernel::Parse(GetParam().form),
                        .drift = drift,
                        .observations = Simulate(points, GetParam().truth, 0.1)};
  problem.method = Method::kH2;
  const FitResult staged = FitAlone(problem, {});
  problem.method = Method::kAuto;
  problem.noise = Noise::Full(Matrix::Identity(points.size(), points.size()));
  const FitResult dense = FitAlone(problem, {});

  EXPECT_EQ(staged.method, Method::kH2);
  EXPECT_TRUE(staged.warnings.empty());
  EXPECT_NEAR(staged.log_likelihood, dense.log_likelihood, 0.005);
  ASSERT_EQ(staged.parameters.size(), dense.parameters.size());
  for (std::size_t i = 0; i < dense.parameters.size(); ++i) {
    const FittedParameter& expected = dense.parameters[i];
    SCOPED_TRACE(expected.name);
    EXPECT_NEAR(staged.parameters[i].value, expected.value, 0.1 * expected.standard_error);
    EXPECT_NEAR(staged.parameters[i].standard_error / expected.standard_error, 1, 0.15);
  }
}

INSTANTIATE_TEST_SUITE_P(
    Kernels, StagedFitTest,
    testing::Values(Case{"Anisotropic", "exponential(length=[0.2,0.06],angle=130)",
                         "exponential(length=[1,1],angle=0)"},
                    Case{"Smooth", "gaussian(length=0.2)", "gaussian"},
                    Case{"Generalized", "matern(1.5,length=0.3)", "thin_plate"}),
    [](const testing::TestParamInfo<Case>& test) { return test.param.name; });

// So many sites that each fold is factored apart, and only part of it is validated.
TEST(FitTest, LargeFoldsArePredictedFromTheOtherFoldsAlone) {
  const Points points(Uniform(7000, 2, 3));
  const Kernel kernel = Kernel::Parse("exponential(length=0.02)");
  const Drift drift = Drift::None(points.size());
  const Vector y = Centred(points.size(), 1, 4);
  const FitResult fit = FitAlone({.points = points,
                                  .kernel = kernel,
                                  .noise = Noise::Scalar(0.1),
                                  .drift = drift,
                                  .observations = y},
                                 {.fixed = {"noise", "variance", "length"}, .folds = 2});

  const std::vector<Indices> folds = DealFolds(points.size(), 2);
  const Indices held(folds[0].begin(), folds[0].begin() + 20);
  const KernelEntries entries(points, kernel);
  Matrix lower = entries.Block(folds[1], folds[1]);
  lower.diagonal().array() += 0.1;
  ASSERT_TRUE(FactorCholesky(lower, {}));
  Matrix cross = entries.Block(folds[1], held);
  Matrix white = y(folds[1]);
  SolveLower(lower, Transpose::kNo, cross);
  SolveLower(lower, Transpose::kNo, white);
  const Vector residuals = y(held) - cross.transpose() * white;
  const Vector deviations = (1.1 - cross.colwise().squaredNorm().array()).sqrt();
  EXPECT_LT(RelativeError(fit.validation.residuals(held), residuals), 1e-3);
  EXPECT_LT(RelativeError(fit.validation.standardized(held), residuals.cwiseQuotient(deviations)),
            1e-3);
  EXPECT_TRUE(std::isnan(fit.validation.residuals[folds[0].back()]));
}

Objective Exactly(std::function<double(const Vector&)> value) {
  return {std::move(value), [](const Vector&) { return 1e-12; }};
}

const Box kBox = {Vector::Constant(2, -18), Vector::Constant(2, 18)};

TEST(OptimizeTest, SearchGoesOnPastSingularTrials) {
  int singular = 0;
  const Objective objective = Exactly([&](const Vector& x) {
    if (x[0] <= 1.2) return -std::pow(x[0] - 1.1, 2) - std::pow(x[1] - 3, 2);
    ++singular;
    return -HUGE_VAL;
  });
  const Vector found = Search(objective, kBox, Vector::Ones(2));
  EXPECT_GT(singular, 0);
  EXPECT_LT(LargestError(found, Rows({{1.1}, {3}})), 0.05);
}

TEST(OptimizeTest, CorrectionLeavesABoundThatOnlyTheGuidePrefers) {
  const auto with_best = [](double best) {
    return Exactly([best](const Vector& x) {
      return -(std::pow((std::exp(x[0]) - best) / 0.01, 2) + x[1] * x[1]) / 2;
    });
  };
  const Summit guess = Climb(with_best(-0.005), kBox, {.x = Rows({{-3}, {1}})}, 1e-5);
  ASSERT_TRUE(kBox.OnBound(guess.x, 0));
  const Summit summit = Correct(with_best(0.02), with_best(-0.005), kBox, guess);
  EXPECT_NEAR(std::exp(summit.x[0]), 0.02, 0.001);
}

TEST(OptimizeTest, CorrectionDoesWithoutAGuideThatMisleads) {
  const auto bowl = [](double centre, double curvature) {
    return Exactly(
        [=](const Vector& x) { return -curvature * (x.array() - centre).square().sum() / 2; });
  };
  const Summit guess = Climb(bowl(0, 100), kBox, {.x = Vector::Ones(2)}, 1e-5);
  for (const double curvature : {10.0, 1000.0}) {
    const Summit summit = Correct(bowl(0.3, curvature), bowl(0, 100), kBox, guess);
    EXPECT_LT(LargestError(summit.x, Vector::Constant(2, 0.3)), 0.1 / std::sqrt(curvature));
  }
}

}  // namespace
}  // namespace hcov
