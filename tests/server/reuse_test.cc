#include <gmock/gmock.h>

#include <cmath>
#include <future>
#include <latch>

#include "tests/support/loopback.h"
#include "tests/support/scenario.h"

namespace hcov::testing {
namespace {

class Reuse : public ::testing::Test {
 protected:
  std::string Invert() { return scenario_.RunAndCheck(client_).cache; }

  std::string Multiply() {
    const auto [y, report] = client_.Matvec(model_, x_);
    EXPECT_LE(RelativeError(y, ReferenceCovariance(model_) * x_), model_.tolerance.value_or(1e-6));
    return report.cache;
  }

  // Runs `call` from 8 clients at once, and counts those that report a build.
  int CountBuilders(const std::function<client::Report(const client::Client&)>& call) {
    std::latch ready(8);
    std::vector<std::future<client::Report>> reports(8);
    for (auto& report : reports) {
      report = std::async(std::launch::async, [&] {
        const client::Client client = server_.NewClient();
        ready.arrive_and_wait();
        return call(client);
      });
    }
    int builders = 0;
    for (auto& report : reports) builders += report.get().cache == "built" ? 1 : 0;
    return builders;
  }

  Loopback server_;
  client::Client client_ = server_.NewClient();
  Scenario scenario_{"h2"};
  client::Model& model_ = scenario_.model;
  const Matrix x_ = RandomMatrix(64 * 20, 1, 1);
};

TEST_F(Reuse, NewDataFromAnotherClientBuildsNothing) {
  const client::Report cold = scenario_.RunAndCheck(client_);
  scenario_.observations *= 1.5;
  const client::Report warm = scenario_.RunAndCheck(server_.NewClient());
  EXPECT_EQ(cold.cache, "built");
  EXPECT_GT(cold.build_seconds, 0);
  EXPECT_EQ(warm.cache, "memory");
  EXPECT_EQ(warm.build_seconds, 0);
  EXPECT_EQ(warm.bytes, cold.bytes);
}

TEST_F(Reuse, EachChangeToAnInversionGetsItsOwnAnswer) {
  EXPECT_EQ(Invert(), "built");
  model_.kernel = "exponential(length=3.5,variance=2)";
  EXPECT_EQ(Invert(), "built");
  model_.kernel = "exponential(length=3.5,variance=4)";
  EXPECT_EQ(Invert(), "built");
  scenario_.survey.noise = 0.02;
  EXPECT_EQ(Invert(), "built");
  scenario_.survey.drift = client::Trend::kNone;
  EXPECT_EQ(Invert(), "built");
  model_.tolerance = 1e-9;
  EXPECT_EQ(Invert(), "built");
  model_.tolerance = 1e-2;
  EXPECT_EQ(Invert(), "memory");
}

TEST_F(Reuse, OneBitOfOneCoordinateIsAnotherModel) {
  // Over so short a length, that bit changes the answer.
  Matrix points = RandomMatrix(x_.rows(), 2, 2);
  points.row(1) = points.row(0);
  model_ = {
      .points = points, .kernel = "exponential(length=0.1)+gaussian(length=1e-17)", .method = "h2"};
  EXPECT_EQ(Multiply(), "built");
  model_.points = points;
  EXPECT_EQ(Multiply(), "memory");
  points(1, 0) = std::nextafter(points(1, 0), 1);
  model_.points = points;
  EXPECT_EQ(Multiply(), "built");
}

TEST_F(Reuse, SpellingVarianceAndScaleShareAnOperator) {
  model_.tolerance = 1e-8;
  EXPECT_EQ(Multiply(), "built");
  model_.tolerance = 1e-6;
  model_.kernel = "exponential( variance=2.0, length=3e0 )";
  EXPECT_EQ(Multiply(), "memory");
  model_.kernel = "exponential(length=3,variance=7)";
  EXPECT_EQ(Multiply(), "memory");
  model_.scale = Vector::LinSpaced(x_.rows(), 1, 2);
  EXPECT_EQ(Multiply(), "memory");
  model_.tolerance = 1e-12;
  EXPECT_EQ(Multiply(), "built");
}

TEST_F(Reuse, AnExactFormatServesEveryTolerance) {
  model_.method = "fft";
  EXPECT_EQ(Multiply(), "built");
  model_.tolerance = 1e-12;
  EXPECT_EQ(Multiply(), "memory");
}

TEST_F(Reuse, AutoSharesWithTheMethodThatItChooses) {
  model_.method = "auto";
  model_.method = client_.Matvec(model_, x_).report.method;
  EXPECT_NE(model_.method, "auto");
  EXPECT_EQ(Multiply(), "memory");
}

TEST_F(Reuse, PrepareBuildsWhatFollows) {
  EXPECT_EQ(client_.Prepare(model_).cache, "built");
  EXPECT_EQ(Multiply(), "memory");
  EXPECT_EQ(client_.Prepare(model_, scenario_.survey).cache, "built");
  scenario_.options.variance = false;
  EXPECT_EQ(Invert(), "memory");
  EXPECT_EQ(client_.PosteriorVariance(model_, scenario_.survey).report.cache, "built");
}

TEST_F(Reuse, ConcurrentMissesBuildOnce) {
  EXPECT_EQ(CountBuilders([&](const auto& client) { return client.Matvec(model_, x_).report; }), 1);
  EXPECT_EQ(CountBuilders([&](const auto& client) { return scenario_.Run(client).report; }), 1);
}

TEST_F(Reuse, InterleavedClientsLeaveProductsAlone) {
  const Matrix expected = ReferenceCovariance(model_) * x_;
  const auto session = [&] {
    const client::Client client = server_.NewClient();
    EXPECT_LE(RelativeError(client.Matvec(model_, x_).y, expected), 1e-6);
    client.Prepare(model_, scenario_.survey);
    scenario_.RunAndCheck(client);
    EXPECT_LE(RelativeError(client.Matvec(model_, x_).y, expected), 1e-6);
  };
  auto other = std::async(std::launch::async, session);
  session();
  other.get();
}

TEST_F(Reuse, ASingularSystemFailsEachTimeAndSpoilsNothing) {
  Scenario singular("dense");
  singular.model = {.grid = {{0, 1, 200}}, .kernel = "gaussian(length=0.4)"};
  singular.survey = {.measurement = client::Array(Matrix::Identity(200, 200))};
  singular.observations = RandomMatrix(200, 1, 3);
  for (int round = 0; round < 2; ++round) {
    const client::Error error = ErrorOf([&] { singular.Run(client_); });
    EXPECT_EQ(error.code(), client::ErrorCode::kNumerical);
    EXPECT_THAT(error.what(), ::testing::HasSubstr("noise"));
  }
  singular.survey.noise = 0.01;
  singular.RunAndCheck(client_);
}

TEST(Eviction, CostsTimeButNotCorrectness) {
  const Loopback server(32 << 20);
  const client::Client client = server.NewClient();
  const Matrix x = RandomMatrix(600, 1, 4);
  const auto count_builds = [&] {
    int builds = 0;
    for (int seed = 1; seed <= 20; ++seed) {
      const client::Model model = {
          .points = RandomMatrix(600, 2, seed), .kernel = "exponential", .method = "dense"};
      const auto [y, report] = client.Matvec(model, x);
      builds += report.cache == "built" ? 1 : 0;
      EXPECT_LE(RelativeError(y, ReferenceCovariance(model) * x), 1e-6);
    }
    return builds;
  };
  EXPECT_EQ(count_builds(), 20);
  // Which models stay depends on their cost, but no more than eleven of 2.7 MiB can.
  EXPECT_GE(count_builds(), 9);
}

}  // namespace
}  // namespace hcov::testing
