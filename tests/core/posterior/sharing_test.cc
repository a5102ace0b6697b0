#include "core/posterior/sharing.h"

#include <gtest/gtest.h>

#include "core/design/design.h"
#include "core/posterior/condition.h"
#include "tests/core/models.h"

namespace hcov {
namespace {

constexpr double kTolerance = 1e-5;

// Each call has resources of its own, as on a server of its own.
class Sharing : public testing::Test {
 protected:
  Sharing() {
    problem_.drift_degree = 1;
    problem_.observations[5] = std::nan("");
  }

  Matrix Signal(Index parts) const {
    Matrix signal = Matrix::Zero(40, 40);
    for (Index part = 0; part < parts; ++part) {
      OwnResources resources(context_);
      const Matrix strip = SignalStrip(resources, prior_, survey_, {part, parts});
      signal.block(40 - strip.rows(), 40 - strip.rows(), strip.rows(), strip.cols()) = strip;
    }
    return signal;
  }

  Vector Explained(const Matrix& signal, Index parts) const {
    Vector sum = Vector::Zero(600);
    for (Index part = 0; part < parts; ++part) {
      OwnResources resources(context_);
      sum +=
          ExplainedTerm(resources, prior_, survey_, {.missing_rows = {5}}, signal, {part, parts});
    }
    return sum;
  }

  // Returns the variance, once the answer has proved right.
  Vector Complete(const SharedWork& shared) const {
    OwnResources resources(context_);
    const Answer answer =
        Condition(resources, prior_, survey_, {problem_.observations}, {.variance = true}, &shared);
    const DenseTruth truth(problem_);
    EXPECT_LE(truth.MeanError({answer.mean, {}}), kTolerance);
    EXPECT_LE(truth.VarianceError({{}, *answer.variance}), kTolerance);
    EXPECT_LE(resources.report().error_estimate, kTolerance);
    EXPECT_EQ(resources.report().warnings.size(), 1);
    return answer.variance->variance;
  }

  const Context context_;
  InverseProblem problem_ = Averages("exponential(length=0.3)");
  const Prior prior_ =
      PriorOn(problem_.points, Kernel::Parse(problem_.kernel), Method::kH2, kTolerance);
  const Survey survey_ = {Array(problem_.measurement), 0.01, {1}};
};

TEST_F(Sharing, PartsAddUpToTheAnswerAndAreUsed) {
  for (const Index parts : {1, 3, 50}) {
    const Matrix signal = Signal(parts);
    const Vector explained = Explained(signal, parts);
    EXPECT_EQ(Complete({signal, explained}), Vector::Ones(600) - explained) << parts;
  }
}

// Its parts are ranges of points, and not of columns.
TEST(SharingInSpaceAndTime, PartsAddUpToTheDenseVariance) {
  const Points points(DistinctPoints(150));
  const Kernel kernel = Kernel::Parse("exponential(length=0.3,variance=2)");
  const Matrix times = Rows({{0}, {0.1}, {0.3}});
  Prior prior = PriorOn(points, kernel, Method::kDense, kTolerance);
  prior.source = SpaceTime::Of({Field{Array(times), kernel}}, prior);
  const Vector scale = 1 + Uniform(450, 1, 1).array();
  prior.scale = scale;
  const Matrix d = reference::KernelMatrix(kernel, times, times);
  const Matrix e = reference::KernelMatrix(kernel, points);
  const Matrix q = Matrix::NullaryExpr(450, 450, [&](Index i, Index j) {
    return scale[i] * scale[j] * d(i / 150, j / 150) * e(i % 150, j % 150);
  });
  const Matrix h = RandomMeasurement(60, 450, 0.02, 2).cwiseAbs();
  const Context context;
  Vector variance = q.diagonal();
  for (Index part = 0; part < 4; ++part) {
    OwnResources resources(context);
    const Vector term =
        ExplainedTerm(resources, prior, {Array(h), 0.1}, {}, h * q * h.transpose(), {part, 4});
    EXPECT_EQ(term[0] == 0, part > 0);
    variance -= term;
  }
  const reference::Inversion exact = reference::Invert(
      {q, h, 0.1 * Matrix::Identity(60, 60), Matrix::Ones(450, 1), Vector::Zero(60)});
  EXPECT_LE(RelativeError(variance, exact.variance), 1e-10);
}

TEST_F(Sharing, WorkThatIsWrongIsDoneAgain) {
  const Matrix signal = Signal(2);
  Complete({signal, 1.001 * Explained(signal, 2)});
  Complete({-signal});
  Matrix in_one_entry = signal;
  in_one_entry(30, 2) += 1e-3 * signal(2, 2);
  Complete({in_one_entry, Explained(in_one_entry, 2)});
}

TEST_F(Sharing, RefusesWhatDoesNotSuitTheSurvey) {
  OwnResources resources(context_);
  EXPECT_TRUE(Refuses([&] { SignalStrip(resources, prior_, survey_, {2, 2}); }, {"part: 2"}));
  EXPECT_TRUE(
      Refuses([&] { Complete({Matrix::Ones(40, 39)}); }, {"signal_covariance", "40 by 39"}));
  EXPECT_TRUE(Refuses([&] { Complete({Signal(1), Vector::Ones(3)}); }, {"explained: 3 values"}));
}

TEST(Design, ScoresAreThoseOfInversions) {
  const InverseProblem problem = Averages("exponential(length=0.3)");
  const Context context;
  OwnResources resources(context);
  const Matrix& h = problem.measurement;
  const Design design = {.candidates = {{Array(h), 0.01}, {Array(h.row(0).replicate(2, 1))}},
                         .labels = {"all", "twice"}};
  const Vector scores = ScoreSurveys(
      resources, PriorOn(problem.points, Kernel::Parse(problem.kernel), Method::kH2, kTolerance),
      design);
  const reference::Inversion exact = reference::Invert(
      {reference::KernelMatrix(Kernel::Parse(problem.kernel), problem.points), h,
       0.01 * Matrix::Identity(40, 40), Matrix::Ones(600, 1), problem.observations});
  EXPECT_NEAR(scores[0], exact.variance.mean(), kTolerance);
  EXPECT_TRUE(std::isnan(scores[1]));
  ASSERT_EQ(resources.report().warnings.size(), 1);
  EXPECT_TRUE(resources.report().warnings[0].starts_with(
      "candidate twice, counting its own rows: no score"));
}

}  // namespace
}  // namespace hcov
