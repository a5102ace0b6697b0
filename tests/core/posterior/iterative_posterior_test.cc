#include <cmath>

#include "core/base/refine.h"
#include "core/posterior/system/matrix_free_system.h"
#include "core/posterior/targets/iterated_mean.h"
#include "tests/core/models.h"

namespace hcov {
namespace {

// Far below the number of observations, so that there is something to iterate on.
constexpr Index kLowRank = 12;

WhitenedSurvey Precondition(const InverseProblem& model, const Covariance& prior, Index rank) {
  return {prior.exact(),
          std::make_shared<MeasurementMatrix>(
              std::make_shared<const SparseMatrix>(ToSparse(model.measurement))),
          NoiseOf(model),
          DriftOf(model),
          PresentObservations(model.observations),
          rank,
          {}};
}

PosteriorMean MeanOf(const InverseProblem& model, const CovarianceOptions& options, Index rank,
                     double tolerance) {
  const auto prior = PriorOf(model, options);
  return IterateMean({Precondition(model, *prior, rank), *prior}, model.observations,
                     model.prior_mean, tolerance, {});
}

class MatrixFree : public MethodTest {
 protected:
  static PosteriorMean ExpectMatchesDense(const InverseProblem& model, Index rank = kLowRank,
                                          double tolerance = 1e-6) {
    SCOPED_TRACE(fmt::format("{}, drift degree {}, rank {}, tolerance {}", model.kernel,
                             model.drift_degree, rank, tolerance));
    InverseAnswer answer;
    // Begins far too loose, so that only the estimate can lead to the right operator.
    Refine(OfOperator(tolerance, 1e-2, IsExact(GetParam())), [&](double operator_tolerance) {
      answer.mean = MeanOf(model, Options(operator_tolerance), rank, tolerance);
      return Attempt{answer.mean.error_estimate, operator_tolerance};
    });
    const DenseTruth truth(model);
    EXPECT_LE(answer.mean.error_estimate, tolerance);
    EXPECT_LE(truth.MeanError(answer), tolerance);
    EXPECT_LE(truth.DriftError(answer), 10 * tolerance);
    return answer.mean;
  }
};

INSTANTIATE_TEST_SUITE_P(Methods, MatrixFree,
                         testing::Values(Method::kDense, Method::kFft, Method::kH2, Method::kH,
                                         Method::kHodlr, Method::kHss),
                         MethodTest::Name);

TEST_P(MatrixFree, InvertsIllConditionedRays) {
  InverseProblem model = Crosswell();
  ExpectMatchesDense(model, 500, 1e-4);
  model.kernel = "exponential(length=10)";
  const PosteriorMean crude = ExpectMatchesDense(model, kLowRank, 1e-4);
  const PosteriorMean good = ExpectMatchesDense(model, 500, 1e-4);
  EXPECT_LT(4 * good.iterations, crude.iterations);
  const Vector misfit = model.measurement * good.mean - model.observations;
  EXPECT_NEAR(good.rms_misfit, misfit.norm() / std::sqrt(288), 1e-12);
}

TEST_P(MatrixFree, TakesEveryDriftNoiseAndPriorMean) {
  InverseProblem model = Averages("matern(nu=1.5,length=0.3,variance=2)");
  for (const int degree : {-1, 0, 1, 2}) {
    model.drift_degree = degree;
    ExpectMatchesDense(model);
  }
  model.drift_table = Uniform(600, 3, 8);
  model.prior_mean = Centred(600, 1, 9);
  model.scale = Uniform(600, 1, 10);
  model.scale.head(50).setZero();
  model.noise = (-14 * Uniform(40, 1, 11).array()).exp();
  model.noise(5, 0) = 0;
  model.observations[3] = model.observations[39] = std::nan("");
  ExpectMatchesDense(model, kLowRank, 1e-9);
  const Matrix mix = 0.05 * Centred(40, 40, 12);
  model.noise = mix * mix.transpose();
  ExpectMatchesDense(model);
}

TEST_P(MatrixFree, TakesGeneralizedAndIndefiniteKernels) {
  for (const char* kernel : {"linear", "thin_plate", "multiquadric(length=0.1)"}) {
    InverseProblem model = Averages(kernel);
    model.noise = Rows({{1e-4}});
    for (const int degree : {-1, 1}) {
      model.drift_degree = degree;
      ExpectMatchesDense(model);
    }
  }
}

TEST_P(MatrixFree, InterpolatesWithoutNoise) {
  InverseProblem model = AtSites(Points(DistinctPoints(500)), 300, "exponential(length=0.5)");
  model.noise = Rows({{0}});
  EXPECT_GT(ExpectMatchesDense(model).iterations, 20);
}

TEST(MatrixFreeLimits, FewOrNoObservations) {
  InverseProblem model = Averages("exponential");
  model.observations.tail(39).setConstant(std::nan(""));
  const double level = model.observations[0] / model.measurement.row(0).sum();
  EXPECT_LE(LargestError(MeanOf(model, {}, 100, 1e-6).mean, Vector::Constant(600, level)), 1e-12);

  model.observations[0] = std::nan("");
  EXPECT_TRUE(Refuses([&] { MeanOf(model, {}, 100, 1e-6); }, {"drift", "constant"}));
  model.drift_degree = -1;
  model.prior_mean = Uniform(600, 1, 1);
  EXPECT_EQ(MeanOf(model, {}, 100, 1e-6).mean, model.prior_mean);
}

TEST(MatrixFreeLimits, ScalesWithTheData) {
  InverseProblem model = Averages("exponential");
  const Vector observations = model.observations;
  const Vector expected = MeanOf(model, {}, kLowRank, 1e-9).mean;
  for (const double unit : {1e-200, 1e200}) {
    model.observations = unit * observations;
    EXPECT_LE(RelativeError(MeanOf(model, {}, kLowRank, 1e-9).mean / unit, expected), 1e-9);
  }
}

TEST(MatrixFreeLimits, AnUnreachableToleranceShowsInTheEstimate) {
  const InverseAnswer answer = {MeanOf(Crosswell(), {}, 500, 1e-15), {}};
  EXPECT_GT(answer.mean.error_estimate, 1e-15);
  EXPECT_LE(answer.mean.error_estimate, 1e-5);
  EXPECT_LE(DenseTruth(Crosswell()).MeanError(answer), 1e-5);
}

TEST(MatrixFreeLimits, ContradictionsWithoutNoiseFail) {
  InverseProblem model = Averages("exponential");
  model.noise = Rows({{0}});
  model.measurement.row(7) = model.measurement.row(2);
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { MeanOf(model, {}, kLowRank, 1e-6); },
                        {"did not converge", "noise variance"}));
  model.measurement.row(7).setZero();
  EXPECT_TRUE(Refuses([&] { MeanOf(model, {}, kLowRank, 1e-6); }, {"row 8 measures nothing"}));
}

}  // namespace
}  // namespace hcov
