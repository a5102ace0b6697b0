#include "core/kalman/walk.h"

#include <gtest/gtest.h>

#include <cmath>

#include "core/posterior/mean.h"
#include "tests/core/archives.h"
#include "tests/core/models.h"

namespace hcov {
namespace {

constexpr double kMissing = std::numeric_limits<double>::quiet_NaN();
constexpr double kTolerance = 1e-4;

// The textbook filter in extended precision, an observation at a time once Gaussian elimination has
// made their errors independent.
class DenseFilter {
 public:
  using Table = Eigen::Matrix<long double, Eigen::Dynamic, Eigen::Dynamic>;

  DenseFilter(const Matrix& q, double initial_scale, double prior_mean)
      : q_(q.cast<long double>()),
        p_(q_ * initial_scale),
        mean_(Table::Constant(q.rows(), 1, prior_mean)) {}

  void Advance(const Matrix& series, const Matrix& all_h, const Noise& noise) {
    for (Index t = 0; t < series.rows(); ++t) {
      p_ += q_;
      const Indices present = PresentObservations(series.row(t).transpose());
      Table h = Matrix(all_h(present, Eigen::all)).cast<long double>();
      Table r = noise.Block(present).cast<long double>();
      Table y = Matrix(series(t, present)).transpose().cast<long double>();
      for (Index j = 0; j < h.rows(); ++j) {
        for (Index k = j + 1; k < h.rows(); ++k) {
          if (r(k, j) == 0) continue;
          const long double share = r(k, j) / r(j, j);
          for (Table* rows : {&h, &r, &y}) rows->row(k) -= share * rows->row(j);
        }
        Update(h.row(j).transpose(), y(j), r(j, j));
      }
    }
  }

  // Each error must be within its estimate, and that within the tolerance.
  void ExpectMatch(const Filter& filter, double tolerance = kTolerance) const {
    const FilterField mean = filter.Mean({});
    const FilterField variance = filter.Variance({});
    const Vector exact = mean_.cast<double>();
    const Vector exact_variance = p_.diagonal().cast<double>();
    const double mean_error = RootMeanSquare(mean.values - exact) / Variation(exact);
    const double variance_error =
        LargestError(variance.values, exact_variance) / exact_variance.maxCoeff();
    EXPECT_LE(mean.error_estimate, tolerance);
    EXPECT_LE(variance.error_estimate, tolerance);
    EXPECT_LE(mean_error, mean.error_estimate + 1e-13);
    EXPECT_LE(variance_error, variance.error_estimate + 1e-13);
    EXPECT_GE(variance.values.minCoeff(), 0);
  }

 private:
  void Update(const Table& h, long double y, long double noise) {
    Table cross = Table::Zero(h.rows(), 1);
    for (Index i = 0; i < h.rows(); ++i) {
      if (h(i) != 0) cross += h(i) * p_.col(i);
    }
    const long double variance = h.cwiseProduct(cross).sum() + noise;
    mean_ += cross * ((y - h.cwiseProduct(mean_).sum()) / variance);
    for (Index i = 0; i < h.rows(); ++i) p_.col(i) -= cross * (cross(i) / variance);
  }

  Table q_;
  Table p_;
  Table mean_;
};

WalkModel ModelOf(std::shared_ptr<const Covariance> prior, const Matrix& h, const Noise& noise,
                  double prior_mean = 0) {
  const auto projection = std::make_shared<const Projection>(
      std::move(prior), std::make_shared<const SparseMatrix>(ToSparse(h)), Context{});
  return {std::make_shared<const WalkBasis>(projection, noise, Context{}),
          Vector::Constant(h.cols(), prior_mean), kTolerance, 1e-9};
}

std::string Saved(const Filter& filter) {
  return Archive([&](Writer& writer) { filter.Save(writer); });
}

std::shared_ptr<const Filter> Reloaded(const Filter& filter, const WalkModel& model) {
  const std::string saved = Saved(filter);
  MemoryReader reader(saved);
  const WalkHeader header = ReadWalkHeader(reader);
  EXPECT_EQ(header.operator_tolerance, model.operator_tolerance);
  return LoadWalk(reader, header, model);
}

// A filter on a compressed Q, and the dense one beside it.
class WalkTest : public testing::Test {
 protected:
  void Start(Index size, const std::string& kernel, Matrix h, Noise noise,
             double tolerance = 1e-9) {
    points_.emplace(LatticePoints(size, 2, 1));
    kernel_ = kernel;
    h_ = std::move(h);
    noise_ = std::move(noise);
    model_ = Build(Method::kH2, tolerance);
    filter_ = StartWalk(model_, 2.5);
    dense_.emplace(reference::KernelMatrix(Kernel::Parse(kernel), *points_), 2.5, 3);
  }
  void Start(Noise noise = Noise::Scalar(0.01)) {
    Start(300, "matern(nu=1.5, length=0.3)", Sensors(10, 300, 2), std::move(noise), 1e-8);
    ASSERT_GT(model_.basis->prior().accuracy().relative, 1e-13) << "there is no far field";
  }

  WalkModel Build(Method method, double tolerance) const {
    return ModelOf(
        BuildCovariance(*points_, Kernel::Parse(kernel_), {method, tolerance, kTestLeafSize}, {}),
        h_, noise_, 3);
  }

  static Matrix Sensors(Index rows, Index size, std::uint64_t seed) {
    Matrix h = Matrix::Zero(rows, size);
    const Indices sites = Shuffled(size, seed);
    for (Index i = 0; i < 2 * rows; ++i) h(i / 2, sites[i]) = 0.5;
    return h;
  }

  Matrix Series(Index steps, double missing = 0) {
    const Matrix values = 3 + Centred(steps, h_.rows(), ++seed_).array();
    return (Uniform(steps, h_.rows(), ++seed_).array() < missing).select(kMissing, values);
  }

  void Step(const Matrix& series, const Noise* noise = nullptr, const Matrix& h = {}) {
    const SparseMatrix sparse = ToSparse(h);
    filter_ = filter_->Advance({series, h.size() > 0 ? &sparse : nullptr, noise}, {});
    dense_->Advance(series, h.size() > 0 ? h : h_, noise != nullptr ? *noise : noise_);
  }

  void ExpectMatch(double tolerance = kTolerance) const {
    dense_->ExpectMatch(*filter_, tolerance);
  }

  std::optional<Points> points_;
  std::string kernel_;
  Matrix h_;
  Noise noise_;
  WalkModel model_;
  std::shared_ptr<const Filter> filter_;
  std::optional<DenseFilter> dense_;
  std::uint64_t seed_ = 10;
};

TEST_F(WalkTest, WholeStepsAndGapsKeepASmallState) {
  Start();
  ExpectMatch();
  Step(Series(1));
  ExpectMatch();
  Step(Series(3, 1));
  Step(Series(40), &noise_, h_);
  ExpectMatch();
  EXPECT_LT(filter_->bytes(), 80 * h_.rows());
  filter_ = filter_->Forecast(7, {});
  dense_->Advance(Series(7, 1), h_, noise_);
  ExpectMatch();
}

TEST_F(WalkTest, MissingDataAndOtherNoiseAreExact) {
  const Matrix mixing = 0.1 * Centred(10, 10, 3);
  Start(Noise::Full(mixing * mixing.transpose()));
  Step(Series(5));
  Step(Series(20, 0.3));
  ExpectMatch();
  for (const Noise& noise : {Noise::Diagonal(Uniform(10, 1, 4)), Noise()}) {
    Step(Series(3, 0.2), &noise);
    ExpectMatch();
  }
}

TEST_F(WalkTest, NoiseMayBeZeroOrSingular) {
  Vector some = Vector::Constant(10, 0.1);
  some.head(4).setZero();
  for (const Noise& noise : {Noise(), Noise::Diagonal(some), Noise::Full(Matrix::Ones(10, 10))}) {
    Start(noise);
    Step(Series(6));
    ExpectMatch();
    Step(Series(3, 0.3));
    ExpectMatch();
  }
}

TEST_F(WalkTest, MovingSensorsAreRecompressed) {
  Start(300, "gaussian(length=0.6)", Sensors(10, 300, 2), Noise::Scalar(0.01), 1e-12);
  Step(Series(4));
  for (int t = 0; t < 40; ++t) {
    Step(Series(1, 0.1).leftCols(8), nullptr, Sensors(8, 300, 100 + t));
    filter_ = Reloaded(*filter_, model_);
  }
  ExpectMatch();
  Step(Series(10));
  ExpectMatch();
  EXPECT_LT(filter_->rank(), 100);
}

TEST_F(WalkTest, TruncationIsInTheEstimate) {
  Start(200, "gaussian(length=0.4)", Sensors(10, 200, 2), Noise::Scalar(0.1), 1e-13);
  model_.tolerance = 0.5;
  filter_ = StartWalk(model_, 2.5);
  for (int t = 0; t < 40; ++t) Step(Series(1), nullptr, Sensors(10, 200, 100 + t));
  ExpectMatch(0.05);
}

// Repeated rows give repeated eigenvalues, whose vectors any change of Q turns at will.
TEST_F(WalkTest, EveryFormSurvivesARebuild) {
  Start(300, "matern(nu=1.5, length=0.3)", Sensors(5, 300, 2).replicate(3, 1), Noise::Scalar(0.01));
  const std::array models = {Build(Method::kHodlr, 1e-9), Build(Method::kDense, 1e-9), model_};
  for (int form = 0; form < 3; ++form) {
    for (const WalkModel& model : models) {
      Step(Series(2, 1));
      Step(Series(3, form == 1 ? 0.2 : 0), nullptr, form == 2 ? Sensors(15, 300, seed_) : Matrix());
      filter_ = Reloaded(*filter_, model);
      ExpectMatch();
    }
  }
}

TEST_F(WalkTest, ThousandsOfSavesLoseNothing) {
  for (const double missing : {0.0, 0.2}) {
    Start(100, "exponential(length=0.3)", Sensors(4, 100, 2), Noise::Scalar(0.01));
    const WalkModel other = Build(Method::kHss, 1e-9);
    for (int t = 0; t < 2000; ++t) {
      Step(Series(1, missing));
      filter_ = Reloaded(*filter_, t % 100 < 50 ? model_ : other);
    }
    ExpectMatch();
  }
}

TEST_F(WalkTest, EstimatesFollowALooseOperator) {
  for (const double missing : {0.0, 0.1}) {
    Start(200, "gaussian(length=0.4)", Sensors(30, 200, 2), Noise::Scalar(1e-2), 1e-6);
    for (const Index steps : {1, 10, 60}) {
      Step(Series(steps, missing));
      ExpectMatch(1e-2);
    }
  }
}

TEST_F(WalkTest, EstimatesFollowRounding) {
  for (const int form : {0, 1, 2}) {
    Start(80, "gaussian(length=1)", Sensors(30, 80, 2), Noise::Scalar(1e-5), 1e-15);
    const Matrix h = form == 2 ? Sensors(30, 80, 3) : Matrix();
    for (const Index steps : {1, 20, 400}) {
      Step(Series(steps, form == 1 ? 0.1 : 0), nullptr, h);
      ExpectMatch(1e-2);
    }
  }
}

TEST_F(WalkTest, RefusesBadStepsAndDamagedStates) {
  Start(30, "exponential(length=0.3)", Sensors(3, 30, 2), Noise::Scalar(0.01));
  EXPECT_TRUE(
      Refuses([&] { filter_->Advance({Matrix::Zero(1, 4)}, {}); }, {"series", "4 columns"}));
  EXPECT_TRUE(Refuses([&] { filter_->Advance({Rows({{1, HUGE_VAL, 1}})}, {}); }, {"column 2"}));
  EXPECT_TRUE(Refuses([&] { filter_->Forecast(-1, {}); }, {"ahead"}));
  EXPECT_TRUE(Refuses([&] { StartWalk(model_, -1); }, {"initial_scale"}));
  const auto identity = ExplicitCovariance(Matrix::Identity(2, 2), {});
  EXPECT_TRUE(Refuses([&] { ModelOf(identity, Rows({{1, 0}, {1, 0}}), Noise()); }, {"noise"}));
  const auto indefinite = ExplicitCovariance(Rows({{1, 1.1}, {1.1, 1}}), {});
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical,
                        [&] { ModelOf(indefinite, Matrix::Identity(2, 2), Noise::Scalar(1)); },
                        {"valid covariance"}));
  for (int form = 0; form < 3; ++form) {
    Step(Series(2, form == 1 ? 0.5 : 0), nullptr, form == 2 ? Sensors(3, 30, 5) : Matrix());
    ExpectToSurviveDamage(Saved(*filter_), [&](Reader& reader) {
      LoadWalk(reader, ReadWalkHeader(reader), model_)->Mean({});
    });
  }
}

TEST(WalkCases, AMissingComponentIsLeftAlone) {
  const Matrix identity = Matrix::Identity(2, 2);
  const auto filter =
      StartWalk(ModelOf(ExplicitCovariance(identity, {}), identity, Noise::Scalar(1)), 0)
          ->Advance({Rows({{2, kMissing}})}, {});
  EXPECT_LE(LargestError(filter->Mean({}).values, Rows({{1}, {0}})), 1e-15);
  EXPECT_LE(LargestError(filter->Variance({}).values, Rows({{0.5}, {1}})), 1e-15);
}

TEST(WalkCases, AHugePriorAndTinyNoiseLeaveTheNoise) {
  const auto model =
      ModelOf(ExplicitCovariance(Rows({{1e8}}), {}), Rows({{1}}), Noise::Scalar(1e-9));
  const auto filter = StartWalk(model, 0)->Advance({Rows({{2}})}, {});
  EXPECT_NEAR(filter->Mean({}).values[0], 2, 1e-14);
  EXPECT_NEAR(filter->Variance({}).values[0], 1e-9, 1e-20);
}

TEST(WalkCases, TenThousandStiffStepsLeaveNoNegativeVariance) {
  const Points points(Grid({{0, 1, 50}}));
  const Matrix q = 1e8 * reference::KernelMatrix(Kernel::Parse("exponential(length=0.3)"), points);
  const Matrix h = Matrix::Identity(50, 50);
  const auto model = ModelOf(ExplicitCovariance(q, {}), h, Noise::Scalar(1e-9));
  Matrix series = Centred(10'000, 50, 1);
  for (const bool whole : {true, false}) {
    if (!whole) series(8000, 7) = kMissing;
    const auto filter = StartWalk(model, 0)->Advance({series}, {});
    EXPECT_LE(RelativeError(filter->Mean({}).values, series.bottomRows(1).transpose()), 1e-10);
    const FilterField variance = filter->Variance({});
    EXPECT_TRUE((variance.values.array() >= 0).all());
    EXPECT_LE(LargestError(variance.values, Vector::Constant(50, 1e-9)),
              variance.error_estimate * std::max(variance.values.maxCoeff(), 1e-9));
  }
}

}  // namespace
}  // namespace hcov
