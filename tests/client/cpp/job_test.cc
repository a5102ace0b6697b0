#include <gmock/gmock.h>

#include "tests/support/loopback.h"

namespace hcov::testing {
namespace {

using client::Matrix;
using client::Vector;

const client::Model kModel = {.grid = {{0, 2, 2}}, .kernel = "exponential"};

TEST(Jobs, AreCollectedByTheSameCallOrByNameAlone) {
  const Loopback server;
  const Vector x{{1, 0}};
  const std::string name = server.NewClient().Detach(
      [&](const client::CallOptions& call) { server.NewClient().Matvec(kModel, x, call); });
  const client::Client later = server.NewClient();
  const Vector exact{{1, std::exp(-1)}};
  EXPECT_TRUE(later.Matvec(kModel, x, {.job = name}).y.isApprox(exact));
  EXPECT_TRUE(later.WaitJob(name).arrays.at("y").isApprox(exact));
  EXPECT_EQ(later.ListJobs().at(0).state, "done");
  EXPECT_EQ(ErrorOf([&] { later.Matvec(kModel, exact, {.job = name}); }).code(),
            client::ErrorCode::kConflict);
  later.CancelJob(name);
  EXPECT_EQ(ErrorOf([&] { later.FindJob(name); }).code(), client::ErrorCode::kNotFound);
}

TEST(Jobs, ACallWithoutItsOptionsIsNotDetached) {
  const Loopback server;
  EXPECT_EQ(ErrorOf([&] { server.NewClient().Detach([](const client::CallOptions&) {}); }).code(),
            client::ErrorCode::kInvalidArgument);
}

}  // namespace
}  // namespace hcov::testing
