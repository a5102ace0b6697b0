// D ⊗ E against the explicit product, on every route.

#include "core/operator/kronecker.h"

#include <atomic>
#include <cmath>
#include <mutex>

#include "core/base/random.h"
#include "core/operator/exact_rows.h"
#include "core/operator/kronecker/project.h"
#include "core/operator/kronecker/visit.h"
#include "core/operator/structure.h"
#include "tests/core/fixtures.h"

namespace hcov {
namespace {

using kronecker::Route;
using kronecker::TimeAxis;

constexpr double kRounding = 1e-13;

Matrix Tabulate(const Matrix& points, const std::function<double(double)>& of_distance) {
  return Matrix::NullaryExpr(points.rows(), points.rows(), [&](Index i, Index j) {
    return of_distance((points.row(i) - points.row(j)).norm());
  });
}

Matrix Explicit(const Matrix& d, const Matrix& e) {
  const Index n = e.rows();
  return Matrix::NullaryExpr(d.rows() * n, d.rows() * n,
                             [&](Index i, Index j) { return d(i / n, j / n) * e(i % n, j % n); });
}

struct TimeCase {
  std::string name;
  std::string kernel;
  std::function<double(double)> of_distance;
  bool shuffled = false;
};

void PrintTo(const TimeCase& test, std::ostream* out) { *out << test.name; }

struct Problem {
  Problem(const TimeCase& test, Index time_count, const Matrix& points,
          const CovarianceOptions& options) {
    Vector times = Uniform(time_count, 1, 1) * 10;
    times[3] = times[time_count - 2];
    if (!test.shuffled) std::sort(times.begin(), times.end());
    const Kernel kernel = Kernel::Parse(test.kernel);
    time = BuildCovariance(Points(Matrix(times)), kernel, {.method = Method::kDense}, {});
    space = BuildCovariance(Points(points), Kernel::Parse("exponential(length=0.3,variance=2)"),
                            options, {});
    decay = AsExponentialDecay(kernel, times);
    q = KroneckerCovariance(time, space, decay, {});
    d = Tabulate(times, test.of_distance);
    e = Tabulate(points, [](double r) { return 2 * std::exp(-r / 0.3); });
  }

  // Footprints with gaps, then a row of every other kind. The last point is never touched.
  Matrix MixedRows(Index footprints, std::uint64_t seed) const {
    const Index times = d.rows();
    const Index points = e.rows();
    Matrix columns = Matrix::Zero(times * points, footprints + 6);
    const auto field = [&](Index row) {
      return Eigen::Map<Matrix>(&columns(0, row), points, times).topRows(points - 1);
    };
    Random random(seed);
    for (Index row = 0; row < footprints; ++row) {
      const Index length = 1 + random.Below(6);
      const Index first = random.Below(times - length + 1);
      field(row).middleCols(first, length) =
          RandomMeasurement(points - 1, length, 0.08, random.Bits());
    }
    field(footprints).row(2) = Centred(1, times, seed + 1);
    field(footprints + 1) = RandomMeasurement(points - 1, 1, 0.5, seed + 2) *
                            RandomMeasurement(1, times, 0.7, seed + 3);
    field(footprints + 2).middleRows(4, 3) = Centred(3, times, seed + 4);
    // Separable but for one entry, by little.
    field(footprints + 3).setOnes();
    field(footprints + 3)(5, 7) += 1e-7;
    field(footprints + 5)(0, 0) = field(footprints + 5)(1, times - 1) = 1;
    return columns.transpose();
  }

  std::shared_ptr<const Covariance> time;
  std::shared_ptr<const Covariance> space;
  std::optional<ExponentialDecay> decay;
  std::shared_ptr<const Covariance> q;
  Matrix d;
  Matrix e;
};

std::vector<Route> EveryRoute() {
  std::vector<Route> routes = {{}};
  for (const bool transposed : {false, true}) {
    routes.push_back({.by_terms = true, .transposed = transposed});
    routes.push_back({.by_terms = false, .by_strips = true, .transposed = transposed});
    routes.push_back({.by_terms = false, .by_strips = false, .transposed = transposed});
  }
  return routes;
}

void ExpectProjections(const Problem& problem, const Matrix& q, std::size_t memory_limit) {
  const TimeAxis time(problem.time, problem.decay);
  const Matrix a = problem.MixedRows(21, 10);
  const Matrix b = problem.MixedRows(70, 20);
  const Matrix cross = q * b.transpose();
  for (const Matrix& left : {a, b, Stack(b, a)}) {
    // Rows are weighed so that the long ones cannot hide an error in the short.
    const auto weights = [](const Matrix& rows) -> Vector {
      return rows.cwiseAbs().rowwise().sum().cwiseMax(1).cwiseInverse();
    };
    const Matrix expected = left * cross;
    int number = 0;
    for (const Route& route : EveryRoute()) {
      const Matrix error = kronecker::Project(time, *problem.space, ToSparse(left), ToSparse(b),
                                              {.memory_limit = memory_limit}, route) -
                           expected;
      EXPECT_LT((weights(left).asDiagonal() * error * weights(b).asDiagonal()).norm(), kRounding)
          << "route " << number++ << ", " << left.rows() << " rows";
    }
  }
}

// Fails unless every entry is visited once.
Matrix Visited(Index rows, Index columns,
               const std::function<void(const Covariance::TileVisitor&)>& run) {
  Matrix product = Matrix::Zero(rows, columns);
  std::atomic<Index> count = 0;
  run([&](IndexSpan unknowns, Index first, ConstRowMatrixRef tile) {
    for (Index i = 0; i < tile.rows(); ++i) {
      product.row(unknowns[i]).segment(first, tile.cols()) += tile.row(i);
    }
    count += tile.size();
  });
  EXPECT_EQ(count, product.size());
  return product;
}

void ExpectVisits(const Problem& problem, const Matrix& q, std::size_t memory_limit) {
  const TimeAxis time(problem.time, problem.decay);
  const Context context = {.memory_limit = memory_limit};
  const Matrix h = problem.MixedRows(100, 30);
  const SparseMatrix sparse = ToSparse(h);
  const Matrix mix = Centred(h.rows(), 203, 31).triangularView<Eigen::Lower>();
  const Matrix expected = q * (h.transpose() * mix);
  const Matrix by_strips = Visited(q.rows(), mix.cols(), [&](const auto& visit) {
    kronecker::VisitByStrips(time, *problem.space, kronecker::Survey(sparse, 0, h.rows(), time),
                             mix, 0, problem.space->size(), visit, context);
  });
  EXPECT_LT(RelativeError(by_strips, expected), kRounding);
  const Matrix chosen = Visited(q.rows(), mix.cols(), [&](const auto& visit) {
    problem.q->VisitProduct(sparse, mix, visit, context);
  });
  EXPECT_LT(RelativeError(chosen, expected), kRounding);
}

class KroneckerTest : public testing::TestWithParam<TimeCase> {
 protected:
  static Problem Small() { return {GetParam(), 29, Uniform(37, 2, 2), {.method = Method::kDense}}; }
};

TEST_P(KroneckerTest, EntriesAndProductsMatch) {
  const Problem problem = Small();
  EXPECT_EQ(problem.decay.has_value(), GetParam().kernel.starts_with("exponential"));
  const Matrix q = Explicit(problem.d, problem.e);
  EXPECT_LT(RelativeError(problem.q->exact().Whole({}), q), kRounding);
  EXPECT_LT(RelativeError(problem.q->exact().Diagonal(), q.diagonal()), kRounding);
  const Indices far_apart = {1070, 3};
  EXPECT_LT(RelativeError(problem.q->exact().Block(far_apart, far_apart), q(far_apart, far_apart)),
            kRounding);
  const Matrix x = Centred(q.rows(), 3, 3);
  for (const std::size_t limit : {0, 20'000}) {
    EXPECT_LT(RelativeError(problem.q->Apply(x, {.memory_limit = limit}), q * x), kRounding);
  }
}

TEST_P(KroneckerTest, EveryRouteMatchesWhateverTheMemory) {
  const Problem problem = Small();
  const Matrix q = Explicit(problem.d, problem.e);
  for (const std::size_t limit : {0, 1'000'000, 20'000}) {
    SCOPED_TRACE(limit);
    ExpectProjections(problem, q, limit);
    ExpectVisits(problem, q, limit);
  }
}

TEST_P(KroneckerTest, ScaledProjectionMatchesAndRepeats) {
  const Problem problem = Small();
  const Vector scale = Uniform(problem.q->size(), 1, 4);
  const auto scaled = ScaleCovariance(problem.q, 3, scale, {});
  const Matrix h = problem.MixedRows(70, 5);
  const Matrix seen = h * scale.asDiagonal();
  const Matrix product = scaled->Project(ToSparse(h), ToSparse(h), {});
  EXPECT_LT(RelativeError(product, 3 * seen * Explicit(problem.d, problem.e) * seen.transpose()),
            kRounding);
  EXPECT_TRUE(product == product.transpose());
  EXPECT_TRUE(product == scaled->Project(ToSparse(h), ToSparse(h), {}));
}

TEST_P(KroneckerTest, RowsThatShareAProfileMatch) {
  const Problem problem(GetParam(), 12, Uniform(75, 2, 2), {.method = Method::kDense});
  Matrix windows = Uniform(2, 12, 12);
  windows.topRightCorner(1, 5).setZero();
  windows.bottomLeftCorner(1, 7).setZero();
  Matrix a(150, 900);
  for (Index row = 0; row < a.rows(); ++row) {
    const Matrix field = Vector::Unit(75, row / 2) * windows.row(row % 2) / (row + 1.0);
    a.row(row) = field.reshaped().transpose();
  }
  a(40, 3 * 75 + 20) *= 1 + 1e-6;
  const Matrix left = Stack(problem.MixedRows(20, 13), a);
  const Matrix product =
      kronecker::Project(TimeAxis(problem.time, problem.decay), *problem.space, ToSparse(left),
                         ToSparse(a), {}, {.by_terms = true, .transposed = false});
  EXPECT_LT(RelativeError(product, left * Explicit(problem.d, problem.e) * a.transpose()),
            kRounding);
}

INSTANTIATE_TEST_SUITE_P(
    Times, KroneckerTest,
    testing::Values(TimeCase{"Exponential", "exponential(length=2,variance=3)",
                             [](double r) { return 3 * std::exp(-r / 2); }},
                    TimeCase{"Shuffled", "exponential(length=2)",
                             [](double r) { return std::exp(-r / 2); }, true},
                    TimeCase{"Brief", "exponential(length=0.01)",
                             [](double r) { return std::exp(-r / 0.01); }},
                    TimeCase{"Gaussian", "gaussian(length=3)",
                             [](double r) { return std::exp(-r * r / 9); }, true},
                    TimeCase{"Compact", "spherical(length=1)",
                             [](double r) { return r < 1 ? 1 - 1.5 * r + 0.5 * r * r * r : 0; }}),
    [](const auto& test) { return test.param.name; });

const TimeCase kExponential = {"", "exponential(length=2)",
                               [](double r) { return std::exp(-r / 2); }};

// Probes of a projection must show the error that Apply has.
TEST(Kronecker, EveryRouteHasTheEntriesOfACompressedFactor) {
  const Problem problem(kExponential, 8, Uniform(350, 2, 6),
                        {.method = Method::kH2, .tolerance = 1e-4, .leaf_size = kTestLeafSize});
  ASSERT_FALSE(DescribeStructure(*problem.q).levels.empty());
  const Matrix compressed = problem.space->Apply(Matrix::Identity(350, 350), {});
  const Matrix q = Explicit(problem.d, compressed);
  ExpectProjections(problem, q, 0);
  ExpectVisits(problem, q, 0);

  const Matrix x = Centred(q.rows(), 16, 7);
  const Matrix exact = Explicit(problem.d, problem.e) * x;
  const double error = (problem.q->Apply(x, {}) - exact).norm();
  EXPECT_GT(error / exact.norm(), 1e-9);
  EXPECT_LT(error / exact.norm(), 1.5 * problem.q->accuracy().relative);
  EXPECT_NEAR(problem.q->accuracy().absolute / (error / x.norm()), 1, 0.3);
}

TEST(Kronecker, ProjectionReportsProgressAndStops) {
  const Problem problem(kExponential, 29, Uniform(37, 2, 2), {.method = Method::kDense});
  const SparseMatrix h = ToSparse(problem.MixedRows(200, 8));
  std::mutex mutex;
  double furthest = 0;
  Context context = {.on_progress = [&](std::string_view /*stage*/, double fraction) {
    const std::scoped_lock lock(mutex);
    furthest = std::max(furthest, fraction);
  }};
  problem.q->Project(h, h, context);
  EXPECT_GT(furthest, 0.5);
  EXPECT_LE(furthest, 1);

  furthest = 0;
  context.is_cancelled = [&] {
    const std::scoped_lock lock(mutex);
    return furthest > 0;
  };
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled, [&] { problem.q->Project(h, h, context); }, {}));
}

TEST(Kronecker, ExactProbesMatchUnderAScale) {
  const Problem problem(kExponential, 29, Uniform(37, 2, 9), {.method = Method::kDense});
  const Vector scale = Uniform(problem.q->size(), 1, 10);
  const Matrix h = problem.MixedRows(20, 11);
  const Indices rows = {0, 36, 37, 500, 1072, 500};
  const Matrix exact = ExactCrossCovariance(ScaleCovariance(problem.q, 1, scale, {})->exact(), rows,
                                            ToSparse(h), {});
  const Matrix cross =
      scale.asDiagonal() * Explicit(problem.d, problem.e) * scale.asDiagonal() * h.transpose();
  EXPECT_LT(RelativeError(exact, cross(rows, Eigen::all)), kRounding);
}

}  // namespace
}  // namespace hcov
