// The contract of Covariance, for each method.

#include <rapidcheck.h>

#include <cmath>
#include <mutex>
#include <thread>

#include "core/operator/entries.h"
#include "tests/core/fixtures.h"
#include "tests/support/dense_reference.h"

namespace hcov {
namespace {

constexpr double kTolerance = 1e-8;
constexpr Index kSize = 900;

class Operator : public MethodTest {
 protected:
  std::shared_ptr<const Covariance> Build(const Context& context = {}) const {
    return BuildCovariance(points_, kernel_, Options(kTolerance), context);
  }
  Matrix Exact() const { return reference::KernelMatrix(kernel_, points_); }

  // Assembles Q * rightᵀ * mix from its tiles, each entry of which must come once.
  static Matrix Visited(const Covariance& q, const Matrix& right, const Matrix& mix) {
    Matrix product = Matrix::Zero(q.size(), mix.cols());
    Matrix visits = product;
    std::mutex mutex;
    const auto visit = [&](IndexSpan rows, Index first_column, ConstRowMatrixRef tile) {
      const std::lock_guard lock(mutex);
      for (Index i = 0; i < tile.rows(); ++i) {
        product.row(rows[i]).segment(first_column, tile.cols()) = tile.row(i);
        visits.row(rows[i]).segment(first_column, tile.cols()).array() += 1;
      }
    };
    q.VisitProduct(ToSparse(right), mix, visit, {});
    EXPECT_TRUE((visits.array() == 1).all());
    return product;
  }

  static void ExpectActsAs(const Covariance& q, const Matrix& exact) {
    const Matrix x = Centred(kSize, 3, 2);
    EXPECT_LE(RelativeError(q.Apply(x, {}), exact * x), kTolerance);
    EXPECT_LE(RelativeError(q.exact().Diagonal(), exact.diagonal()), 1e-15);
    for (const double density : {0.002, 0.05, 1.0}) {  // The first leaves some rows empty.
      SCOPED_TRACE(density);
      const Matrix left = RandomMeasurement(37, kSize, density, 3);
      const Matrix right = RandomMeasurement(150, kSize, density, 5);
      const Matrix mix = Centred(150, 140, 7);
      const Matrix cross = exact * right.transpose();
      EXPECT_LE(RelativeError(q.Project(ToSparse(left), ToSparse(right), {}), left * cross),
                kTolerance);
      EXPECT_LE(RelativeError(Visited(q, right, mix), cross * mix), kTolerance);
    }
  }

 private:
  Points points_{LatticePoints(kSize, 2, 1)};
  Kernel kernel_ = Kernel::Parse("exponential(length=[0.5,0.2],angle=30)+nugget(variance=0.1)");
};

TEST_P(Operator, GivesTheKnownEntriesForTwoPoints) {
  const auto q = BuildCovariance(
      Points(Rows({{0}, {10}})),
      Kernel::Parse("exponential(length=10,variance=2)+nugget(variance=0.5)"), Options(1e-6), {});
  EXPECT_LE(LargestError(q->Apply(Matrix::Identity(2, 2), {}),
                         Rows({{2.5, 0.7357589}, {0.7357589, 2.5}})),
            1e-7);
}

TEST_P(Operator, MultipliesProjectsAndVisits) {
  const auto q = Build();
  EXPECT_EQ(q->method(), GetParam());
  EXPECT_LE(q->accuracy().relative, kTolerance);
  ExpectActsAs(*q, Exact());
}

TEST_P(Operator, ScalesByVarianceAndPerPoint) {
  Vector scale = 0.5 + 2 * Uniform(kSize, 1, 8).array();
  scale[17] = 0;
  ExpectActsAs(*ScaleCovariance(Build(), 3, scale, {}),
               3 * scale.asDiagonal() * Exact() * scale.asDiagonal());
  ExpectActsAs(*ScaleCovariance(Build(), 0.01, {}, {}), 0.01 * Exact());
}

TEST_P(Operator, TakesAnyNumberOfVectorsInAnyLayout) {
  const auto q = Build();
  const Matrix x = Centred(kSize + 3, 131, 9);
  const Matrix expected = Exact() * x.topRows(kSize);
  for (const Index count : {1, 2, 3, 4, 7, 8, 9, 33, 131}) {
    EXPECT_LE(RelativeError(q->Apply(x.topLeftCorner(kSize, count), {}), expected.leftCols(count)),
              kTolerance)
        << count;
  }
  const RowMatrix seven = x.topLeftCorner(kSize, 7);
  const Matrix together = q->Apply(seven, {});
  for (Index j = 0; j < 7; ++j) {
    EXPECT_LE(RelativeError(together.col(j), q->Apply(x.col(j).head(kSize), {})), kTolerance);
  }
  EXPECT_EQ(q->Apply(Vector::Zero(kSize), {}), Vector::Zero(kSize));
}

TEST_P(Operator, ServesSeveralThreadsAtOnce) {
  const auto q = Build();
  const Matrix x = Centred(kSize, 4, 10);
  const Matrix expected = Exact() * x;
  std::vector<std::jthread> clients;
  clients.reserve(x.cols());
  for (Index j = 0; j < x.cols(); ++j) {
    clients.emplace_back([&, j] {
      for (int i = 0; i < 20; ++i) {
        EXPECT_LE(RelativeError(q->Apply(x.col(j), {}), expected.col(j)), kTolerance);
      }
    });
  }
}

TEST_P(Operator, StopsWhenCancelled) {
  const Context cancelled{.is_cancelled = [] { return true; }};
  EXPECT_TRUE(FailsWith(ErrorCode::kCancelled, [&] { Build(cancelled); }, {}));
  const auto q = Build();
  EXPECT_TRUE(
      FailsWith(ErrorCode::kCancelled, [&] { q->Apply(Centred(kSize, 5, 1), cancelled); }, {}));
}

TEST_P(Operator, RefusesVectorsOfTheWrongLength) {
  EXPECT_TRUE(Refuses([&] { Build()->Apply(Vector::Ones(899), {}); }, {"899", "900"}));
}

// A model drawn by RapidCheck, with vectors to multiply.
struct Drawn {
  Matrix coordinates;
  Kernel kernel;
  double tolerance;
  Matrix x;
};

Drawn Draw() {
  const auto in_range = [](int low, int high) {
    return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange(low, high + 1));
  };
  const int dimension = in_range(1, 3);
  const int count = in_range(150, 600);
  const int seed = in_range(0, 1 << 20);
  Term term{.family = *rc::gen::element(Family::kExponential, Family::kGaussian, Family::kSpherical,
                                        Family::kLinear, Family::kInverseQuadric),
            .length = {}};
  const int lengths = in_range(0, 1) == 0 ? 1 : dimension;
  for (int a = 0; a < lengths; ++a) term.length.push_back(std::exp2(in_range(-5, 2)));
  for (int a = 0; a < lengths * (lengths - 1) / 2; ++a) term.angle.push_back(in_range(0, 179));
  return {LatticePoints(count, dimension, seed), term, std::pow(10.0, -in_range(3, 10)),
          Centred(count, 16, seed + 1)};
}

class Property : public MethodTest {
 protected:
  static std::shared_ptr<const Covariance> Build(const Drawn& model, const Matrix& coordinates) {
    return BuildCovariance(Points(coordinates), model.kernel, Options(model.tolerance), {});
  }
  static Matrix Exact(const Drawn& model) {
    return reference::KernelMatrix(model.kernel, Points(model.coordinates)) * model.x;
  }

  // Asserts that `error`, in units of the tolerance, is at most 1, with a fixed seed.
  static void Check(const std::function<double(const Drawn&)>& error) {
    rc::detail::TestParams parameters;
    parameters.seed = 2024;
    parameters.maxSuccess = 25;
    const auto property = [&] {
      const Drawn model = Draw();
      RC_LOG() << model.kernel.ToString() << ", tolerance " << model.tolerance;
      RC_ASSERT(error(model) / model.tolerance <= 1.0);
    };
    const auto result = rc::detail::checkTestable(property, rc::detail::TestMetadata{}, parameters);
    std::ostringstream message;
    rc::detail::printResultMessage(result, message);
    EXPECT_TRUE(result.is<rc::detail::SuccessResult>()) << message.str();
  }
};

TEST_P(Property, Symmetry) {
  Check([](const Drawn& model) {
    const Matrix form = model.x.transpose() * Build(model, model.coordinates)->Apply(model.x, {});
    return RelativeError(form.transpose(), form);
  });
}

TEST_P(Property, Linearity) {
  Check([](const Drawn& model) {
    const auto q = Build(model, model.coordinates);
    const Matrix mix = 1e6 * Centred(model.x.cols(), 3, 1);
    return RelativeError(q->Apply(model.x * mix, {}), q->Apply(model.x, {}) * mix);
  });
}

TEST_P(Property, MatchesDenseInAnyOrder) {
  Check([](const Drawn& model) {
    const Indices order = Shuffled(model.x.rows(), 1);
    const auto q = Build(model, model.coordinates(order, Eigen::all));
    return RelativeError(q->Apply(Matrix(model.x(order, Eigen::all)), {}),
                         Exact(model)(order, Eigen::all));
  });
}

TEST_P(Property, MatchesDenseAtAnyOrigin) {
  Check([](const Drawn& model) {
    const Matrix moved = model.coordinates.array() + 5700000;  // Exact, on this lattice.
    return RelativeError(Build(model, moved)->Apply(model.x, {}), Exact(model));
  });
}

INSTANTIATE_TEST_SUITE_P(Methods, Operator, MethodTest::Methods(), MethodTest::Name);
INSTANTIATE_TEST_SUITE_P(Methods, Property, MethodTest::Methods(), MethodTest::Name);

}  // namespace
}  // namespace hcov
