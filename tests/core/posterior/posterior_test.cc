#include "hcov/detail/posterior.h"

#include <algorithm>
#include <cmath>
#include <fstream>
#include <limits>

#include "core/base/refine.h"
#include "core/plan/routes.h"
#include "hcov/detail/rays.h"
#include "tests/core/models.h"

namespace hcov {
namespace {

using Model = InverseProblem;
using Answer = InverseAnswer;
using Truth = DenseTruth;

constexpr double kTolerance = 1e-6;

Answer InvertWith(const Model& model, const CovarianceOptions& options, bool with_variance) {
  const auto prior = PriorOf(model, options);
  const auto h = std::make_shared<SparseMatrix>(ToSparse(model.measurement));
  const Posterior posterior(std::make_shared<Projection>(prior, h, Context{}), NoiseOf(model),
                            DriftOf(model), PresentObservations(model.observations), {});
  return {posterior.Mean(model.observations, model.prior_mean, {}),
          with_variance ? posterior.Variance({}) : PosteriorVariance{{}, 0}};
}

class Inversion : public MethodTest {
 protected:
  // As a request is answered: tightens the operator until the answer meets the tolerance.
  static Answer Invert(const Model& model, double tolerance = kTolerance,
                       bool with_variance = true) {
    CovarianceOptions options = Options(0);
    const bool exact = IsExact(options.method);
    const double scale = model.scale.size() > 0 ? model.scale.cwiseAbs2().maxCoeff() : 1;
    const double first =
        FirstOperatorTolerance(model.points, Kernel::Parse(model.kernel), scale,
                               ToSparse(model.measurement), NoiseOf(model), tolerance);
    Answer answer;
    Refine(OfOperator(tolerance, first, exact), [&](double operator_tolerance) {
      options.tolerance = operator_tolerance;
      answer = InvertWith(model, options, with_variance);
      return Attempt{std::max(answer.mean.error_estimate, answer.variance.error_estimate),
                     exact ? 0 : operator_tolerance};
    });
    return answer;
  }

  static Answer ExpectMatchesDense(const Model& model, double tolerance = kTolerance) {
    SCOPED_TRACE(fmt::format("{}, drift degree {}, tolerance {}", model.kernel, model.drift_degree,
                             tolerance));
    Answer answer = Invert(model, tolerance);
    const Truth truth(model);
    EXPECT_LE(truth.MeanError(answer), tolerance);
    EXPECT_LE(truth.DriftError(answer), tolerance);
    EXPECT_LE(truth.VarianceError(answer), tolerance);
    EXPECT_LE(answer.mean.error_estimate, tolerance);
    EXPECT_LE(answer.variance.error_estimate, tolerance);
    return answer;
  }

  // For points off any lattice, all that fft can do is to refuse them.
  static bool RefusedByFft(const Model& model) {
    if (GetParam() != Method::kFft) return false;
    EXPECT_TRUE(Refuses([&] { Invert(model); }, {"method: fft"}));
    return true;
  }
};

TEST_P(Inversion, WeighsCorrelatedErrors) {
  const Answer answer = Invert({Points(Rows({{0}})), "exponential", Rows({{1}, {1}}),
                                Vector::Ones(2), Rows({{1, 0.8}, {0.8, 1}}), -1});
  EXPECT_NEAR(answer.mean.mean[0], 10.0 / 19, 1e-14);
  EXPECT_NEAR(answer.variance.variance[0], 9.0 / 19, 1e-14);
}

TEST_P(Inversion, KeepsThePriorWithoutData) {
  const Points cells(Grid({{0, 100, 100}}));
  const Vector missing = Vector::Constant(1, std::nan(""));
  const Answer answer =
      Invert({cells, "exponential(length=10)", Matrix::Ones(1, 100), missing, Rows({{0}}), -1});
  EXPECT_EQ(answer.mean.mean, Vector::Zero(100));
  EXPECT_LE(LargestError(answer.variance.variance, Vector::Ones(100)), kTolerance);

  const SparseMatrix sum = ToSparse(Matrix::Ones(1, 100));
  const auto prior =
      BuildCovariance(cells, Kernel::Parse("exponential(length=10)"), Options(1e-8), {});
  EXPECT_NEAR(std::sqrt(prior->Project(sum, sum, {})(0, 0)), 42.448, 5e-4);
}

TEST_P(Inversion, MatchesDenseAtEveryToleranceAndDimension) {
  for (const Index dimension : {1, 2, 3}) {
    for (const double tolerance : {1e-3, 1e-6, 1e-10}) {
      ExpectMatchesDense(Averages("exponential(length=0.3,variance=2)", dimension), tolerance);
    }
  }
}

TEST_P(Inversion, TakesEachKindOfNoise) {
  Model model = Averages("spherical(length=0.5)+nugget(variance=0.1)");
  const Matrix root = Centred(40, 60, 8) / 50;
  const Matrix varying = (std::log(10) * (4 * Uniform(40, 1, 9).array() - 6)).exp();
  for (const Matrix& noise : {Rows({{0}}), varying, Matrix(root * root.transpose())}) {
    model.noise = noise;
    ExpectMatchesDense(model);
  }
}

TEST_P(Inversion, TakesEachKindOfDrift) {
  for (const Index dimension : {1, 2, 3}) {
    Model model = Averages("gaussian(length=0.2)*exponential", dimension);
    model.points = Points(model.points.coordinates().array() + 3);
    for (model.drift_degree = -1; model.drift_degree <= 2; ++model.drift_degree) {
      ExpectMatchesDense(model);
    }
    model.drift_table = Uniform(600, 2, 10) * Rows({{1e3, 0}, {0, 1e-3}});
    ExpectMatchesDense(model);
  }
}

TEST_P(Inversion, TakesAPriorMeanAScaleAndADenseOperator) {
  Model model = Averages("exponential(length=[0.5,0.1],angle=40,variance=3)");
  model.measurement = Centred(40, 600, 11) / 10;
  model.prior_mean = 5 * Uniform(600, 1, 12);
  model.scale = 0.5 + Uniform(600, 1, 13).array();
  for (model.drift_degree = -1; model.drift_degree <= 0; ++model.drift_degree) {
    ExpectMatchesDense(model);
  }
}

TEST_P(Inversion, TakesGeneralizedCovariances) {
  for (const auto& [kernel, degree] : {std::pair{"linear", 0},
                                       {"power(1.5,length=0.5)", 0},
                                       {"thin_plate", 1},
                                       {"linear+gaussian", 2}}) {
    Model model = Averages(kernel);
    model.drift_degree = degree;
    ExpectMatchesDense(model);
  }
}

TEST_P(Inversion, GivesAMeanForKernelsThatAreNoCovariance) {
  for (const char* kernel : {"multiquadric(length=0.1)", "logarithm(length=0.1)"}) {
    Model model = AtSites(Points(DistinctPoints(500)), 50, kernel);
    model.noise = Rows({{0}});
    EXPECT_LE(Truth(model).MeanError(Invert(model, kTolerance, false)), kTolerance) << kernel;
    EXPECT_TRUE(Refuses(
        [&] { CheckVarianceIsDefined(Kernel::Parse(kernel), model.points, {}, DriftOf(model)); },
        {"not a valid covariance"}));
  }
}

TEST_P(Inversion, MeetsTheToleranceOnAnIllConditionedCrosswell) {
  for (const double tolerance : {1e-2, 1e-4}) ExpectMatchesDense(Crosswell(), tolerance);
}

// A loose operator may give a poor answer or none, but must not pass it off as a good one.
TEST(ErrorEstimates, DoNotHideTheErrorOfALooseOperator) {
  constexpr double kWanted = 1e-4;
  for (const Model& model : {Crosswell(), Averages("exponential(length=0.3)")}) {
    const Truth truth(model);
    int answers = 0;
    for (int digits = 2; digits <= 13; ++digits) {
      SCOPED_TRACE(fmt::format("{} to 1e-{}", model.kernel, digits));
      try {
        const Answer answer =
            InvertWith(model, {Method::kH2, std::pow(0.1, digits), kTestLeafSize}, true);
        EXPECT_LE(truth.MeanError(answer), std::max(kWanted, answer.mean.error_estimate));
        EXPECT_LE(truth.VarianceError(answer), std::max(kWanted, answer.variance.error_estimate));
        ++answers;
      } catch (const Error& error) {
        EXPECT_EQ(error.code(), ErrorCode::kNumerical) << error.what();
      }
    }
    EXPECT_GE(answers, 3);
  }
}

TEST_P(Inversion, NeedsNoiseAtRepeatedSites) {
  const Matrix points = DistinctPoints(400);
  Model model = AtSites(Points(Stack(points.topRows(1).replicate(4, 1), points)), 30,
                        "exponential(length=0.3)");
  ExpectMatchesDense(model);
  model.noise = Rows({{0}});
  EXPECT_TRUE(Refuses([&] { Invert(model); }, {"rows 1, 2, 3, 4, 5"}));
}

TEST_P(Inversion, ReproducesNoiseFreeDataAtAndBesideTheSites) {
  const Matrix points = DistinctPoints(400);
  for (const double shift : {0.0, 1e-12}) {
    Model model = AtSites(Points(Stack(points, points.topRows(40).array() + shift)), 40,
                          "matern(1.5,length=0.2)");
    model.noise = Rows({{0}});
    if (shift > 0 && RefusedByFft(model)) continue;
    const Answer answer = ExpectMatchesDense(model);
    EXPECT_LE(RelativeError(answer.mean.mean.tail(40), model.observations), kTolerance);
    EXPECT_LE(answer.variance.variance.tail(40).maxCoeff(), kTolerance);
    EXPECT_GE(answer.variance.variance.minCoeff(), 0);
  }
}

TEST_P(Inversion, FailsOnAClearlyNegativeVariance) {
  Model model = AtSites(Points(DistinctPoints(200)), 1, "multiquadric");
  model.drift_degree = -1;
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { Invert(model); }, {"variance"}));
}

TEST_P(Inversion, GivesATargetTheSameVarianceAloneAndAmongOthers) {
  const auto variance = [](Index targets) {
    return Invert(AtSites(Points(DistinctPoints(50 + targets)), 50, "exponential(length=0.3)"))
        .variance.variance[50];
  };
  const double alone = variance(1);
  EXPECT_NEAR(variance(500), alone, kTolerance);
  EXPECT_NEAR(variance(1), alone, kTolerance);
}

TEST_P(Inversion, RecoversATrendInTheUsersUnits) {
  const Matrix km = DistinctPoints(400);
  for (const double unit : {1.0, 1000.0}) {
    Model model =
        AtSites(Points(unit * km), 40,
                fmt::format("exponential(length=[{},{}],angle=40)", 0.4 * unit, 0.1 * unit));
    model.drift_degree = 1;
    const Vector trend = 2 + 3 * km.col(0).array();
    model.observations = trend.head(40);
    const Answer answer = Invert(model);
    EXPECT_LE(LargestError(answer.mean.drift.cwiseProduct(Rows({{1}, {unit}, {unit}})),
                           Rows({{2}, {3}, {0}})),
              1e-10);
    EXPECT_LE(LargestError(answer.mean.mean, trend), 1e-10);
    model.observations += Centred(40, 1, 14);
    ExpectMatchesDense(model);
  }
}

TEST_P(Inversion, NamesADriftTermThatTheDataCannotSee) {
  Model line = AtSites(Points(Grid({{0, 1, 20}, {0, 1, 10}})), 20, "exponential");
  line.drift_degree = 1;
  EXPECT_TRUE(Refuses([&] { Invert(line); }, {"drift", "'y'"}));
  Model crosswell = Crosswell();
  crosswell.drift_degree = 1;
  EXPECT_TRUE(Refuses([&] { Invert(crosswell); }, {"drift", "'x'"}));
}

TEST_P(Inversion, HasNoSeamAtTheDateLine) {
  Matrix lonlat =
      (Centred(500, 2, 15) * Rows({{40, 0}, {0, 4}})).rowwise() + Rows({{180, 85}}).row(0);
  Model model = AtSites(Points(lonlat, CoordinateSystem::kLonLat), 60, "exponential(length=300)");
  if (RefusedByFft(model)) return;
  const Vector unwrapped = ExpectMatchesDense(model).mean.mean;
  lonlat.col(0) = lonlat.col(0).unaryExpr([](double east) { return std::remainder(east, 360); });
  model.points = Points(lonlat, CoordinateSystem::kLonLat);
  EXPECT_LE(RelativeError(Invert(model).mean.mean, unwrapped), kTolerance);
}

TEST_P(Inversion, IsAsAccurateInMapCoordinates) {
  Model model =
      AtSites(Points((10 * DistinctPoints(400)).rowwise() + Rows({{500000, 5700000}}).row(0)), 100,
              "gaussian(length=2)");
  model.noise = Rows({{1e-6}});
  ExpectMatchesDense(model, 1e-4);
}

TEST_P(Inversion, DropsMissingObservations) {
  Model model = AtSites(Points(DistinctPoints(400)), 50, "exponential(length=0.3)");
  model.noise = 0.01 * (Matrix::Identity(50, 50).array() + 0.5);
  for (const Index row : {0, 17, 49}) model.observations[row] = std::nan("");
  EXPECT_EQ(PresentObservations(model.observations).size(), 47);
  ExpectMatchesDense(model);
}

TEST_P(Inversion, SuggestsNoiseForASingularSystem) {
  Model model = AtSites(Points(Grid({{0, 1, 200}})), 200, "gaussian(length=0.4)");
  model.noise = Rows({{0}});
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical, [&] { Invert(model); }, {"singular", "noise"}));
  model.noise = Rows({{1e-4}});
  ExpectMatchesDense(model, 1e-4);
}

// Crosshole radar at Arrenæs (Looms, Hansen, Cordua, Nielsen, Jensen and Binley 2010).
TEST_P(Inversion, MatchesTheArrenaesSurvey) {
  std::ifstream file(HCOV_DATA_DIR "/arrenaes/AM13_data.eas");
  if (!file) GTEST_SKIP() << "the survey is not in " HCOV_DATA_DIR;
  for (int line = 0; line < 8; ++line)
    file.ignore(std::numeric_limits<std::streamsize>::max(), '\n');
  Matrix survey(702, 6);
  for (double& value : survey.reshaped<Eigen::RowMajor>()) file >> value;
  const Grid grid({{-0.5, 5.5, 60}, {0.37, 12.87, 125}});
  Model model{Points(grid), "exponential(length=2,variance=0.7728)",
              TraceRays(grid, survey.leftCols(4)), survey.col(4), Rows({{0.64}})};
  const auto [mean, variance] = Invert(model);
  const Indices cells = {0, 3630, 5410};
  EXPECT_NEAR(mean.drift[0], 7.20229, 1e-5);
  EXPECT_NEAR(mean.mean.minCoeff(), 5.60282, 1e-5);
  EXPECT_NEAR(mean.mean.maxCoeff(), 9.18137, 1e-5);
  EXPECT_NEAR(mean.rms_misfit, 0.28296, 1e-5);
  EXPECT_LE(LargestError(mean.mean(cells), Rows({{7.83225}, {8.14108}, {6.59697}})), 1e-5);
  EXPECT_LE(LargestError(variance.variance(cells), Rows({{0.63086}, {0.16899}, {0.22010}})), 1e-5);
  model.drift_degree = 1;
  EXPECT_TRUE(Refuses([&] { Invert(model, 1e-2); }, {"drift", "'x'"}));
}

// Far from the measurements, H² hands the variance fewer columns than there are measurements.
TEST(Variance, HoldsFarFromManyMeasurements) {
  const Matrix coordinates = Stack(Uniform(200, 2, 1).array() - 3, Uniform(1200, 2, 2));
  Matrix measurement = Matrix::Zero(150, coordinates.rows());
  measurement.leftCols(200) = RandomMeasurement(150, 200, 0.05, 3);
  Model model = {Points(coordinates), "exponential(length=5)", measurement, Centred(150, 1, 4)};
  model.scale = 1 + Uniform(coordinates.rows(), 1, 5).array();
  const CovarianceOptions options = {.method = Method::kH2, .tolerance = 1e-8};
  Indices widths(coordinates.rows());
  const auto note_widths = [&](IndexSpan rows, Index, ConstRowMatrixRef tile) {
    for (const Index row : rows) widths[row] = tile.cols();
  };
  PriorOf(model, options)
      ->VisitProduct(ToSparse(measurement), Centred(150, 150, 6), 6, note_widths, {});
  EXPECT_GT(std::ranges::count_if(widths, [](Index width) { return width < 75; }), 1000);

  for (const int degree : {-1, 0, 1}) {
    model.drift_degree = degree;
    EXPECT_LE(Truth(model).VarianceError(InvertWith(model, options, true)), kTolerance) << degree;
  }
}

INSTANTIATE_TEST_SUITE_P(Methods, Inversion, MethodTest::Methods(), MethodTest::Name);

}  // namespace
}  // namespace hcov
