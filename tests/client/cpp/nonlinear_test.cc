#include "hcov/detail/client/nonlinear.h"

#include <gmock/gmock.h>

#include <cmath>
#include <stdexcept>

#include "tests/support/loopback.h"

namespace hcov::testing {
namespace {

using client::Matrix;
using client::Vector;

// Independent standard normals z, of which y = exp(z) + v sees the first two, with a variance of 1.
// The mode has z = exp(z) (y − exp(z)), so the data are chosen for it.
const Vector kMode{{1, -0.5, 0}};

client::NonlinearResult Invert(const client::ForwardModel& forward,
                               const client::NonlinearOptions& options = {},
                               const client::Array& h = {}) {
  const Loopback server;
  const auto z = kMode.head(2).array();
  return server.NewClient().InvertNonlinear({.grid = {{0, 3, 3}}, .kernel = "nugget"}, forward,
                                            {h, 1.0, client::Trend::kNone},
                                            Vector(z.exp() + z * (-z).exp()), options);
}

Matrix Exponentials(const Matrix& fields) { return fields.topRows(2).array().exp(); }

Matrix Slopes(const Vector& z) {
  return Matrix::Identity(2, 3) * z.array().exp().matrix().asDiagonal();
}

client::Products ProductsOf(const Matrix& h) {
  return {[h](const Matrix& x) { return Matrix(h * x); },
          [h](const Matrix& y) { return Matrix(h.transpose() * y); }};
}

TEST(Nonlinear, EveryKindOfJacobianReachesTheMode) {
  const std::vector<std::function<client::Jacobian(const Vector&)>> jacobians = {
      nullptr, Slopes, [](const Vector& z) { return client::SparseMatrix(Slopes(z).sparseView()); },
      [](const Vector& z) { return ProductsOf(Slopes(z)); }};
  for (const auto& jacobian : jacobians) {
    std::vector<double> objectives;
    const auto result = Invert(
        {Exponentials, jacobian},
        {.inversion = {.variance = true}, .on_step = [&](int, const Vector&, double objective) {
           objectives.push_back(objective);
         }});
    EXPECT_TRUE(result.converged);
    EXPECT_LE((result.latent.mean - kMode).norm(), 1e-4);
    EXPECT_NEAR(result.latent.variance[0], 1 / (1 + std::exp(2)), 1e-4);
    EXPECT_EQ(objectives, std::vector(result.history.begin() + 1, result.history.end()));
  }
}

TEST(Nonlinear, ATransformWithAMatrixOrItsProducts) {
  const client::NonlinearOptions options = {.inversion = {.draws = {.count = 4}},
                                            .transforms = {{}}};
  const Matrix h = Matrix::Identity(2, 3);
  for (const auto& result : {Invert({}, options, h), Invert({.linear = ProductsOf(h)}, options)}) {
    EXPECT_TRUE(result.median.isApprox(kMode.array().exp().matrix(), 1e-4));
    EXPECT_TRUE(result.samples.isApprox(result.latent.samples.array().exp().matrix()));
  }
}

TEST(Nonlinear, AnExceptionShortensAStepButEndsTheStart) {
  int failures = 0;
  const auto run = [&](const Matrix& fields) {
    if (fields.maxCoeff() > 1.02) {
      ++failures;
      throw std::domain_error("too high");
    }
    return Exponentials(fields);
  };
  EXPECT_LE((Invert({run, Slopes}).latent.mean - kMode).norm(), 1e-4);
  EXPECT_GT(failures, 0);
  EXPECT_THROW(Invert({run, Slopes}, {.start = Vector::Constant(3, 2)}), std::domain_error);
}

TEST(Nonlinear, AResultOfTheWrongShapeIsNamed) {
  const auto wide = [](const Vector&) { return Matrix(Matrix::Ones(2, 4)); };
  EXPECT_THAT(ErrorOf([&] { Invert({Exponentials, wide}); }).what(),
              ::testing::HasSubstr("jacobian: it gave 2 by 4 values, not 2 by 3"));
  EXPECT_THAT(ErrorOf([&] { Invert({[](const Matrix& fields) { return fields; }}); }).what(),
              ::testing::HasSubstr("forward: it gave 3 by 1 values, not 2 by 1"));
}

}  // namespace
}  // namespace hcov::testing
