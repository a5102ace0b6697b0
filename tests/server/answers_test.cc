#include <gmock/gmock.h>

#include <cmath>

#include "tests/support/loopback.h"
#include "tests/support/scenario.h"

namespace hcov::testing {
namespace {

using ::testing::ElementsAre;
using ::testing::HasSubstr;
using ::testing::IsEmpty;

class Answers : public ::testing::TestWithParam<std::string> {
 protected:
  Loopback server_;
  client::Client client_ = server_.NewClient();
  Scenario scenario_{GetParam()};
  const Index size_ = 64 * 20;
};

INSTANTIATE_TEST_SUITE_P(Methods, Answers, ::testing::Values("dense", "fft", "h2"),
                         [](const auto& method) { return method.param; });

TEST_P(Answers, ProductsMeetEachTolerance) {
  scenario_.model.scale = (RandomMatrix(size_, 1, 2).array() + 1).matrix();
  const Matrix x = RandomMatrix(size_, 3, 3);
  const Matrix expected = ReferenceCovariance(scenario_.model) * x;
  for (const double tolerance : {1e-3, 3e-7, 1e-10}) {
    scenario_.model.tolerance = tolerance;
    const auto [y, report] = client_.Matvec(scenario_.model, x);
    EXPECT_LE(RelativeError(y, expected), tolerance);
    EXPECT_LE(report.error_estimate, tolerance);
    EXPECT_EQ(report.method, GetParam());
    EXPECT_GT(report.bytes, 0);
    EXPECT_THAT(report.warnings, IsEmpty());
    if (GetParam() == "h2" && tolerance == 1e-3) {
      EXPECT_GT(RelativeError(y, expected), 1e-12) << "nothing was compressed";
    }
  }
}

TEST_P(Answers, AnUnreachableToleranceIsAWarning) {
  scenario_.model.tolerance = 1e-19;
  const client::Report report = client_.Matvec(scenario_.model, RandomMatrix(size_, 1, 3)).report;
  EXPECT_GT(report.error_estimate, 1e-19);
  EXPECT_THAT(report.warnings, ElementsAre(HasSubstr("1e-19 was not met")));
  const client::InvertResult inversion = scenario_.Run(client_);
  EXPECT_THAT(inversion.report.warnings, ElementsAre(HasSubstr("1e-19 was not met")));
  EXPECT_LE(RelativeError(inversion.variance, scenario_.Expected().variance), 1e-8);
}

TEST_P(Answers, InvertsRays) {
  const client::Report report = scenario_.RunAndCheck(client_);
  EXPECT_EQ(report.method, GetParam());
  EXPECT_THAT(report.warnings, IsEmpty());

  scenario_.UsePoints();
  const auto& h = std::get<client::SparseArray>(scenario_.survey.measurement).values();
  const Vector misfit = h * scenario_.Expected().mean - scenario_.observations;
  EXPECT_NEAR(report.rms_misfit.value_or(-1), misfit.norm() / std::sqrt(30), 1e-3);
}

TEST_P(Answers, InvertsASparseOperatorWithDiagonalNoiseAndAKnownMean) {
  scenario_.UsePoints();
  scenario_.survey.noise = client::DiagonalNoise{Vector::LinSpaced(30, 0.01, 1)};
  scenario_.survey.drift = client::Trend::kNone;
  scenario_.options.prior_mean = 3.0;
  scenario_.RunAndCheck(client_);
  scenario_.options.prior_mean = client::Array(RandomMatrix(size_, 1, 4));
  EXPECT_EQ(scenario_.RunAndCheck(client_).cache, "memory");
}

TEST_P(Answers, InvertsADenseOperatorWithFullNoiseAScaleAndEachDrift) {
  const Matrix root = RandomMatrix(30, 30, 5);
  scenario_.survey.measurement = client::Array(RandomMatrix(30, size_, 6));
  scenario_.survey.noise = client::FullNoise{root * root.transpose()};
  scenario_.model.scale = (RandomMatrix(size_, 1, 7).array() + 1).matrix();
  for (const client::Drift& drift :
       {client::Drift(client::Trend::kLinear), client::Drift(client::Trend::kQuadratic),
        client::Drift(client::Array(RandomMatrix(size_, 2, 8)))}) {
    scenario_.survey.drift = drift;
    scenario_.RunAndCheck(client_);
  }
}

TEST_P(Answers, DropsMissingObservations) {
  scenario_.RunAndCheck(client_);
  for (const Index row : {0, 7, 29}) scenario_.observations[row] = NAN;
  EXPECT_THAT(scenario_.RunAndCheck(client_).warnings, ElementsAre(HasSubstr("3 of 30")));
  const auto alone = client_.PosteriorVariance(scenario_.model, scenario_.survey, {29, 0, 7, 7});
  EXPECT_EQ(alone.report.cache, "memory");
  EXPECT_EQ(alone.variance, scenario_.Run(client_).variance);
}

TEST_P(Answers, AGeneralizedCovarianceHasAVarianceOnlyWithItsDrift) {
  scenario_.model.kernel = "linear(length=3)";
  scenario_.RunAndCheck(client_);
  scenario_.survey.drift = client::Trend::kNone;
  EXPECT_EQ(ErrorOf([&] { client_.PosteriorVariance(scenario_.model, scenario_.survey); }).code(),
            client::ErrorCode::kInvalidArgument);
}

TEST_P(Answers, NoObservationsGiveThePrior) {
  scenario_.survey = {.measurement = client::Rays{Matrix(0, 4)}, .drift = client::Trend::kNone};
  scenario_.observations.resize(0);
  scenario_.options.prior_mean = 5.0;
  const client::InvertResult result = scenario_.Run(client_);
  EXPECT_EQ(result.mean, Vector::Constant(size_, 5));
  EXPECT_EQ(result.drift.size(), 0);
  EXPECT_LE(RelativeError(result.variance, Vector::Constant(size_, 2)), 1e-12);
}

TEST(Models, PointsOnTheSphere) {
  const client::Model model = {.points = 170 * RandomMatrix(1200, 2, 9),
                               .lonlat = true,
                               .kernel = "matern(nu=1.5,length=2000)",
                               .method = "h2"};
  const Matrix x = RandomMatrix(1200, 1, 10);
  EXPECT_LE(
      RelativeError(Loopback().NewClient().Matvec(model, x).y, ReferenceCovariance(model) * x),
      1e-6);
}

TEST(Models, AnExplicitCovarianceWithCorrelatedNoise) {
  const client::Survey survey = {.measurement = client::Array(Matrix::Ones(2, 1)),
                                 .noise = client::FullNoise{Matrix{{1, 0.8}, {0.8, 1}}},
                                 .drift = client::Trend::kNone};
  const auto result = Loopback().NewClient().Invert({.covariance = Matrix::Ones(1, 1)}, survey,
                                                    Vector::Ones(2), {.variance = true});
  EXPECT_NEAR(result.mean[0], 10.0 / 19, 1e-14);
  EXPECT_NEAR(result.variance[0], 9.0 / 19, 1e-14);
  EXPECT_EQ(result.report.method, "dense");
}

}  // namespace
}  // namespace hcov::testing
