#include <gmock/gmock.h>

#include <cmath>

#include "tests/support/loopback.h"

namespace hcov::testing {
namespace {

using client::Matrix;
using client::Vector;

// Two independent walks, of which the first is seen without noise at the times 1 and 4, but not
// at 2.
const client::Model kModel = {.grid = {{0, 2, 2}}, .kernel = "nugget"};
const client::FilterSetup kSetup = {.measurement = client::Array(Matrix::Identity(1, 2))};
const Matrix kSeries{{1}, {std::nan("")}, {7}};
const client::Schedule kSchedule = {.times = Vector{{1, 2, 4}}};

TEST(FilterHistory, ASmoothedWalkIsABridgeBetweenItsData) {
  const Loopback server;
  const client::FilterOutputs outputs = {
      .variance = true,
      .innovations = true,
      .aggregates = client::Aggregates{client::Array(Matrix::Ones(1, 2))},
      .history = client::History{.smooth = true}};
  const auto result = server.NewClient().RunFilter(kModel, kSetup, kSeries, kSchedule, outputs, {});
  EXPECT_TRUE(result.means.isApprox(Matrix{{1, 3, 7}, {0, 0, 0}}));
  EXPECT_TRUE(result.variances.isApprox(Matrix{{0, 2.0 / 3, 0}, {1, 2, 4}}));
  EXPECT_TRUE(result.total_variances.isApprox(Vector{{1, 8.0 / 3, 4}}));
  EXPECT_NEAR(result.innovations(2, 0), 6 / std::sqrt(3), 1e-12);
  EXPECT_EQ(result.filter.time.value, 4);
}

TEST(FilterHistory, BlocksGoToTheCallerAndAreNotKept) {
  const Loopback server;
  Matrix received;
  const client::History history = {
      .steps = {2},
      .on_block = [&](client::Index /*first*/, const Matrix& means, const Matrix& /*variances*/) {
        received = means;
      }};
  const auto result =
      server.NewClient().RunFilter(kModel, kSetup, kSeries, kSchedule, {.history = history}, {});
  EXPECT_EQ(result.means.size(), 0);
  EXPECT_TRUE(received.isApprox(Vector{{1, 0}}));
}

TEST(FitFilter, TheVarianceIsTheMeanSquareOfTheChangesOverTheirIntervals) {
  const Loopback server;
  const auto fit = server.NewClient().FitFilter(kModel, kSetup, kSeries, kSchedule, {"noise"});
  ASSERT_EQ(fit.parameters.size(), 1);
  EXPECT_NEAR(fit.parameters[0].value, (1 + 36.0 / 3) / 2, 0.05);
}

}  // namespace
}  // namespace hcov::testing
