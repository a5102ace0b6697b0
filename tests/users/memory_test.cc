#include <future>
#include <thread>

#include "tests/users/team.h"

namespace hcov::testing {
namespace {

using ::testing::HasSubstr;

constexpr std::int64_t kMiB = 1 << 20;

// Work may take nine tenths of the budget, 115.2 MiB.
class InlineArrays : public Team {
 protected:
  InlineArrays() {
    memory_ = 128 * kMiB;
    Restart();
  }

  static std::string ProductOf(std::int64_t bytes) {
    v1::MatvecRequest request;
    v1::Array& covariance = *request.mutable_model()->mutable_covariance();
    covariance.set_data(Bytes({2, 0, 0, 0, 0, 2, 0, 0, 0, 0, 2, 0, 0, 0, 0, 2}));
    covariance.add_shape(4);
    covariance.add_shape(4);
    request.mutable_x()->set_data(std::string(bytes, '\0'));
    request.mutable_x()->add_shape(4);
    request.mutable_x()->add_shape(bytes / 32);
    return request.SerializeAsString();
  }

  // An upload that is given its room goes on to fail for its missing bytes.
  Outcome AskForRoom(std::int64_t bytes) {
    return Call(As("bob"), "Upload", "digest: '" + Sha256("") + "' size: " + std::to_string(bytes));
  }
};

TEST_P(InlineArrays, CountUntilTheReplyIsSent) {
  const auto has_room = [&] { return AskForRoom(104 * kMiB).code == grpc::INVALID_ARGUMENT; };
  ASSERT_TRUE(has_room());

  // This client does not read its reply yet, so the server holds on to the request.
  OpenCall slow(*channel_, Path("Matvec"), As("ann"));
  slow.Write(ProductOf(16 * kMiB));
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(20);
  while (Entries("ann").empty() && std::chrono::steady_clock::now() < deadline) {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
  }
  std::future<bool> crowded = std::async(std::launch::async, has_room);
  EXPECT_EQ(crowded.wait_for(std::chrono::seconds(4)), std::future_status::timeout);

  const Outcome product = slow.Finish();
  EXPECT_EQ(product.code, grpc::OK) << product.error;
  EXPECT_TRUE(crowded.get());
}

TEST_P(InlineArrays, ThatCanNeverFitAreRefused) {
  memory_ = 8 * kMiB;
  Restart();
  v1::PublishModelRequest publication;
  publication.mutable_model()->mutable_scale()->set_data(std::string(8 * kMiB, '\0'));
  for (const auto& [rpc, request] : Metadata{{"Matvec", ProductOf(8 * kMiB)},
                                             {"PublishModel", publication.SerializeAsString()}}) {
    const Outcome outcome = Exchange(As("ann"), Path(rpc), request);
    EXPECT_EQ(outcome.code, grpc::RESOURCE_EXHAUSTED) << rpc;
    EXPECT_THAT(outcome.error, HasSubstr("request: with its inline arrays; that needs about"));
  }
  EXPECT_EQ(Exchange(As("ann"), Path("Matvec"), ProductOf(3200)).code, grpc::OK);
}

INSTANTIATE_TEST_SUITE_P(WithoutAStore, InlineArrays, ::testing::Values(false));

}  // namespace
}  // namespace hcov::testing
