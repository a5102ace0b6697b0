#include <gmock/gmock.h>

#include <cmath>
#include <limits>

#include "tests/support/loopback.h"

namespace hcov::testing {
namespace {

using client::Groups;
using client::Matrix;
using client::Vector;
using ::testing::HasSubstr;

constexpr double kNone = std::numeric_limits<double>::quiet_NaN();

// Three independent cells of length 2, at two independent times. Only the first unknown is seen.
client::InvertResult Invert(const Loopback& server, const client::Aggregates& aggregates) {
  const client::Model model = {
      .grid = {{0, 6, 3}},
      .kernel = "nugget",
      .time = client::TimeFactor{.times = Vector{{0, 1}}, .kernel = "nugget"}};
  const client::Survey survey = {client::Array(Matrix::Identity(1, 6)), 1.0, client::Trend::kNone};
  return server.NewClient().Invert(model, survey, Vector{{4}}, {.aggregates = aggregates});
}

TEST(Aggregates, GroupsGiveTotalsAveragedOverTime) {
  const Loopback server;
  const client::InvertResult result =
      Invert(server, {Groups{.regions = Vector{{1, kNone, 0}}, .durations = Vector{{3, 1}}}});
  // Each region has the weights 1.5 and 0.5. The first unknown has mean 2 and variance 0.5.
  EXPECT_TRUE(result.aggregates.mean.isApprox(Vector{{0, 3}}));
  EXPECT_TRUE(result.aggregates.prior_variance.isApprox(Vector{{2.5, 2.5}}));
  EXPECT_TRUE(result.aggregates.covariance.isApprox(Matrix{{2.5, 0}, {0, 1.375}}));
  EXPECT_NEAR(result.report.reduced_chi_square.value_or(0), 8, 1e-12);
  EXPECT_NEAR(result.report.signal_degrees_of_freedom.value_or(0), 0.5, 1e-12);
}

TEST(Aggregates, BadInputIsRefusedByName) {
  const Loopback server;
  const auto refusal = [&](const client::Aggregates& aggregates) -> std::string {
    return ErrorOf([&] { Invert(server, aggregates); }).what();
  };
  EXPECT_THAT(refusal({Groups{.regions = Vector{{0, 2, 0}}}}),
              HasSubstr("regions: no point has the label 1"));
  EXPECT_THAT(refusal({Groups{.windows = Vector{{1, 1e300}}}}),
              HasSubstr("windows: no time has the label 0"));
  EXPECT_THAT(refusal({Groups{.regions = Vector{{0, -1, 0}}}}), HasSubstr("regions: -1 in row 2"));
  EXPECT_THAT(refusal({Groups{.regions = Vector{{0, 0}}}}), HasSubstr("one per point"));
  EXPECT_THAT(refusal({Groups{.durations = Vector{{0, 0}}}}), HasSubstr("sum to 0"));
  EXPECT_THAT(refusal({client::Array(Matrix::Constant(2, 6, kNone))}),
              HasSubstr("aggregates: nan"));
  EXPECT_THAT(refusal({client::Array(Matrix::Ones(2, 5))}), HasSubstr("aggregates: 5 columns"));
  EXPECT_THAT(refusal({}), HasSubstr("aggregates"));
}

}  // namespace
}  // namespace hcov::testing
