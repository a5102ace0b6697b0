#include <gmock/gmock.h>

#include <cmath>

#include "tests/support/loopback.h"
#include "tests/support/scenario.h"

namespace hcov::testing {
namespace {

using ::testing::HasSubstr;
using ::testing::IsEmpty;

class IterativeInversion : public ::testing::TestWithParam<std::string> {};

INSTANTIATE_TEST_SUITE_P(Methods, IterativeInversion,
                         ::testing::Values("dense", "fft", "h2", "h", "hodlr", "hss"),
                         [](const auto& method) { return method.param; });

TEST_P(IterativeInversion, MatchesDenseAndKeepsItsPreconditioner) {
  const Loopback server;
  const client::Client client = server.NewClient();
  Scenario scenario(GetParam());
  scenario.options = {.prior_mean = 2.0, .solver = "iterative"};
  const client::Report first = scenario.RunAndCheck(client);
  EXPECT_EQ(first.method, GetParam());
  EXPECT_THAT(first.warnings, IsEmpty());

  scenario.observations *= 1.1;
  EXPECT_EQ(scenario.RunAndCheck(client).cache, "memory");
  scenario.survey.noise = client::DiagonalNoise{Vector::LinSpaced(30, 0.01, 1)};
  EXPECT_EQ(scenario.RunAndCheck(client).cache, "built");
  scenario.observations[4] = std::nan("");
  EXPECT_EQ(scenario.RunAndCheck(client).cache, "built");

  scenario.options.variance = true;
  EXPECT_THAT(ErrorOf([&] { scenario.Run(client); }).what(), HasSubstr("it gives no variance"));
}

// Each ray 100 times over, with 100 times the noise variance, tells what it does once.
TEST(AutomaticSolver, IteratesWhenTheDenseSystemWouldNotFit) {
  constexpr Index kCopies = 100;
  const Loopback server(100 << 20);  // Too little for a factor among the unknowns, too.
  const client::Client client = server.NewClient();
  Scenario scenario("auto");
  scenario.survey.noise = 0.01;
  const Vector expected = scenario.Expected().mean;

  const Matrix rays = std::get<client::Rays>(scenario.survey.measurement).endpoints.values();
  scenario.survey.measurement = client::Rays{Matrix(rays.replicate(kCopies, 1))};
  scenario.observations = Vector(scenario.observations.replicate(kCopies, 1));
  scenario.survey.noise = 0.01 * kCopies;
  scenario.model.tolerance = 1e-6;
  EXPECT_THAT(ErrorOf([&] { scenario.Run(client); }).what(),
              HasSubstr("only a variance or a likelihood needs"));

  scenario.options.variance = false;
  EXPECT_EQ(client.Prepare(scenario.model, scenario.survey).cache, "built");
  const client::InvertResult result = scenario.Run(client);
  EXPECT_EQ(result.report.cache, "memory");
  EXPECT_LE(
      RelativeError(result.mean.array() - expected.mean(), expected.array() - expected.mean()),
      1e-6);

  scenario.options.solver = "direct";
  EXPECT_THAT(ErrorOf([&] { scenario.Run(client); }).what(), HasSubstr("3000 observations"));
}

}  // namespace
}  // namespace hcov::testing
