#include "core/base/refine.h"

#include <gmock/gmock.h>

#include "core/base/error.h"
#include "tests/core/fixtures.h"

namespace hcov {
namespace {

using testing::DoubleEq;
using testing::ElementsAre;

std::vector<double> AimsOf(const Refinement& refinement,
                           const std::function<Attempt(double)>& attempt) {
  std::vector<double> aims;
  Refine(refinement, [&](double aim) { return attempt(aims.emplace_back(aim)); });
  return aims;
}

TEST(Refine, GoesStraightToTheDecadeThatTheErrorCallsFor) {
  EXPECT_THAT(AimsOf(OfOperator(1e-4, 3e-3, false), [](double aim) { return Attempt{50 * aim}; }),
              ElementsAre(DoubleEq(1e-3), DoubleEq(1e-6)));
}

TEST(Refine, StopsOnceAFarBetterOperatorGainsNothing) {
  EXPECT_THAT(AimsOf(OfOperator(1e-8, 1e-6, false), [](double) { return Attempt{3e-7}; }),
              ElementsAre(DoubleEq(1e-6), DoubleEq(1e-8), DoubleEq(1e-10)));
}

TEST(Refine, GoesOnWhileTheOperatorIsNoBetterOrTheErrorIsLarge) {
  const auto reaches = [](const std::function<Attempt(double)>& attempt) {
    return AimsOf(OfOperator(1e-4, 1e-2, false), attempt).back() <= 1e-12;
  };
  EXPECT_TRUE(reaches([](double aim) { return Attempt{aim > 1e-12 ? 1e-3 : 0, aim, 1e-11}; }));
  EXPECT_TRUE(reaches([](double aim) { return Attempt{aim > 1e-12 ? 0.3 : 0}; }));
}

TEST(Refine, DoesNotCompareTheErrorOfAPartWithThatOfTheWhole) {
  const auto attempt = [](double aim) {
    return aim > 1e-5 ? Attempt{.error = 5e-3, .is_partial = true} : Attempt{9e3 * aim};
  };
  Refinement refinement = OfOperator(1e-4, 1e-4, false);
  refinement.patience = 1;
  EXPECT_LE(Refine(refinement, attempt), 1e-4);
}

TEST(Refine, RetriesASingularSystemUnlessTheFormatIsExact) {
  const auto attempt = [](double aim) {
    if (aim > 1e-9) Fail(ErrorCode::kNumerical, "singular");
    return Attempt{aim};
  };
  EXPECT_LE(Refine(OfOperator(1e-4, 1e-4, false), attempt), 1e-9);
  EXPECT_TRUE(FailsWith(ErrorCode::kNumerical,
                        [&] { Refine(OfOperator(1e-4, 1e-4, true), attempt); }, {"singular"}));
}

}  // namespace
}  // namespace hcov
