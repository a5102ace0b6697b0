#include "hcov/detail/kernel.h"

#include "tests/core/fixtures.h"

namespace hcov {
namespace {

std::string Canonical(const std::string& expression) {
  return Kernel::Parse(expression).ToString();
}

TEST(Parser, ReadsEveryArgument) {
  const Kernel kernel =
      Kernel::Parse(" matern( nu = 1.5, length=[3e2, 80], angle=-30,variance=+.5)");
  const Term& term = kernel.products().at(0).at(0);
  EXPECT_EQ(term.family, Family::kMatern);
  EXPECT_EQ(term.shape, 1.5);
  EXPECT_EQ(term.length, (std::vector<double>{300, 80}));
  EXPECT_EQ(term.angle, std::vector<double>{-30});
  EXPECT_EQ(term.variance, 0.5);
}

TEST(Parser, MultipliesOutParenthesesAndBindsProductsFirst) {
  EXPECT_EQ(Canonical("(gaussian + spherical) * exponential + nugget"),
            Canonical("nugget + exponential*spherical + gaussian*exponential"));
  EXPECT_NE(Canonical("gaussian + spherical * exponential"),
            Canonical("(gaussian + spherical) * exponential"));
}

TEST(Parser, SaysWhatIsWrong) {
  const std::vector<std::array<std::string, 2>> cases = {
      {"", "expected a term"},
      {"2*gaussian", "expected a term"},
      {"gaussian+", "expected a term"},
      {"gausian", "did you mean 'gaussian'"},
      {"Matérn(1)", "did you mean 'matern'"},
      {"exp", "did you mean 'exponential'"},
      {"rbf", "one of exponential, gaussian"},
      {"gaussian(lenght=1)", "did you mean 'length'"},
      {"gaussian(nu=1)", "unknown argument 'nu'"},
      {"gaussian(length=1,length=2)", "length appears twice"},
      {"matern(1,nu=2)", "nu appears twice"},
      {"gaussian(3)", "named argument"},
      {"gaussian(length=1", "expected ',' or ')'"},
      {"gaussian(length=[])", "expected a number"},
      {"gaussian(length=1e999)", "double precision"},
      {"gaussian - nugget", "character 10"},
      {"gaussian(length=0)", "length=0"},
      {"gaussian(length=[1,-2])", "length=-2"},
      {"gaussian(length=nan)", "length=nan"},
      {"gaussian(angle=inf)", "angle=inf"},
      {"gaussian(angle=[1,2])", "2 angles"},
      {"gaussian(variance=-1)", "variance=-1"},
      {"gaussian(variance=0)", "variance=0"},
      {"matern", "without nu"},
      {"matern(0)", "nu=0"},
      {"power(2)", "alpha=2"},
      {"inverse_distance(0)", "alpha=0"},
      {std::string(100000, '('), "nested"},
      {"(linear+nugget+quadric)*(linear+nugget+quadric)*(linear+nugget+quadric)*"
       "(linear+nugget+quadric)",
       "81 terms"},
      {"linear*linear*linear*linear*linear*linear*linear*linear*linear", "product of 9"},
  };
  for (const auto& test : cases) {
    EXPECT_TRUE(Refuses([&] { Kernel::Parse(test[0]); }, {"kernel: ", test[1]}))
        << test[0].substr(0, 80);
  }
}

TEST(KernelKey, IgnoresSpellingAndOrder) {
  EXPECT_EQ(Canonical("matern(1.5,variance=2,length=10)*gaussian() + nugget(variance=1e-1)"),
            Canonical("nugget(variance=0.10)+gaussian*matern(length=[10.0],nu=1.5,variance=2)"));
  EXPECT_EQ(Canonical("gaussian + nugget(variance=0)"), Canonical("gaussian"));
}

TEST(KernelKey, KeepsEveryBit) {
  const Term term{Family::kPower, {0.1, 1e20, 1.0 / 3}, {1, 2, 0.1 + 0.2}, 1e-30 / 7, 2.0 / 3};
  const Term parsed = Kernel::Parse(Kernel(term).ToString()).products().at(0).at(0);
  EXPECT_EQ(parsed.length, term.length);
  EXPECT_EQ(parsed.angle, term.angle);
  EXPECT_EQ(parsed.variance, term.variance);
  EXPECT_EQ(parsed.shape, term.shape);
  EXPECT_NE(Canonical("gaussian(length=1.0000000000000002)"), Canonical("gaussian"));
}

TEST(KernelKey, LeavesOutTheOverallVariance) {
  const Kernel kernel =
      Kernel::Parse("gaussian(variance=2)*spherical(variance=3)+nugget(variance=3)");
  EXPECT_EQ(kernel.OverallVariance(), 6);
  EXPECT_EQ(kernel.Normalized().ToString(), Canonical("gaussian*spherical+nugget(variance=0.5)"));
}

TEST(Kernel, KnowsWhichDriftMakesItValid) {
  const std::vector<std::pair<std::string, std::optional<int>>> cases = {
      {"exponential*spherical+nugget", -1},
      {"inverse_distance(1)", -1},
      {"logarithm*nugget", -1},
      {"linear+gaussian", 0},
      {"power(1.9)", 0},
      {"thin_plate+linear", 1},
      {"multiquadric", std::nullopt},
      {"logarithm", std::nullopt},
      {"linear*gaussian", std::nullopt}};
  for (const auto& [expression, degree] : cases) {
    EXPECT_EQ(Kernel::Parse(expression).RequiredDriftDegree(3), degree) << expression;
  }
  EXPECT_EQ(Kernel::Parse("spherical").RequiredDriftDegree(4), std::nullopt);
}

}  // namespace
}  // namespace hcov
