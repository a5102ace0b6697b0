#include "server/jobs/merger.h"

#include <deque>

#include "tests/scheduling/support.h"

namespace hcov::server {
namespace {

class Merging : public ::testing::Test {
 protected:
  // Doubles its operand, once the test allows, and refuses negative values.
  Matrix Multiply(ConstMatrixRef x, const Context& context) {
    widest_ = std::max<Index>(widest_, x.cols());
    const int number = ++started_;
    WaitUntil([&] {
      const bool allowed = number <= allowed_;
      context.ThrowIfCancelled();
      return allowed;
    });
    if (x.minCoeff() < 0) throw std::domain_error("negative");
    return 2 * x;
  }

  void Check(double value, const Context& context) {
    const Matrix x = Matrix::Constant(100, 1, value);
    const Matrix y = merger_.Apply(this, std::bind_front(&Merging::Multiply, this), x, context);
    EXPECT_TRUE(y == 2 * x) << value;
  }

  // The first request runs alone, and the rest wait behind it.
  void Start(std::initializer_list<double> values) {
    for (const double value : values) {
      const Request& request =
          requests_.emplace_back([=, this](const Context& context) { Check(value, context); });
      WaitFor(request.polled);
    }
  }

  void RunUpToTheBlock() {
    allowed_ = 1;
    WaitUntil([&] { return started_ == 2; });
  }

  Merger merger_;
  std::atomic<int> started_ = 0;
  std::atomic<int> allowed_ = 0;
  std::atomic<Index> widest_ = 0;
  std::deque<Request> requests_;
};

TEST_F(Merging, CallsThatArriveMeanwhileMakeOneBlock) {
  Start({1, 2, 3, 4, 5});
  requests_[2].cancelled = true;
  EXPECT_EQ(requests_[2].Outcome(), "cancelled");
  allowed_ = 100;
  for (const int i : {0, 1, 3, 4}) EXPECT_EQ(requests_[i].Outcome(), "done");
  EXPECT_EQ(started_, 2);
  EXPECT_EQ(widest_, 3);
}

TEST_F(Merging, AClientOfTheLastBlockIsNotLeftWaitingForTheOthers) {
  Start({1, 2, 3});
  RunUpToTheBlock();
  std::this_thread::sleep_for(std::chrono::milliseconds(150));
  allowed_ = 100;
  EXPECT_EQ(requests_[1].Outcome(), "done");
  Check(4, {});
  EXPECT_EQ(started_, 3);
}

TEST_F(Merging, AnotherOperatorDoesNotWait) {
  Start({1});
  const auto negate = [](ConstMatrixRef x, const Context&) -> Matrix { return -x; };
  EXPECT_EQ(merger_.Apply(&merger_ + 1, negate, Matrix::Ones(1, 1), {})(0, 0), -1);
  allowed_ = 1;
}

TEST_F(Merging, ABadColumnFailsAlone) {
  Start({1, 2, -3, 4});
  allowed_ = 100;
  EXPECT_EQ(requests_[2].Outcome(), "negative");
  for (const int i : {0, 1, 3}) EXPECT_EQ(requests_[i].Outcome(), "done");
}

TEST_F(Merging, ABlockGoesOnForThoseWhoStay) {
  Start({1, 2, 3, 4});
  RunUpToTheBlock();
  requests_[1].cancelled = true;
  requests_[2].cancelled = true;
  EXPECT_EQ(requests_[2].Outcome(), "cancelled");
  allowed_ = 100;
  EXPECT_EQ(requests_[1].Outcome(), "cancelled");
  EXPECT_EQ(requests_[3].Outcome(), "done");
  EXPECT_EQ(started_, 2);
}

TEST_F(Merging, ABlockStopsWhenAllHaveLeft) {
  Start({1, 2, 3});
  RunUpToTheBlock();
  for (const int i : {1, 2}) requests_[i].cancelled = true;
  for (const int i : {1, 2}) EXPECT_EQ(requests_[i].Outcome(), "cancelled");
}

TEST_F(Merging, ManyThreadsGetTheirOwnAnswers) {
  allowed_ = 1 << 30;
  const auto multiply = [&](ConstMatrixRef x, const Context& context) {
    std::this_thread::sleep_for(std::chrono::milliseconds(x(0, 0) == 50 ? 25 : 1));
    return Multiply(x, context);
  };
  OnThreads(48, [&](int thread) {
    for (int round = 0; round < 60; ++round) {
      const bool bad = (thread + round) % 97 == 0;
      const bool cancelled = (thread + round) % 7 == 0;
      const Matrix x = Matrix::Constant(100, 1, bad ? -1 : thread + round);
      try {
        const Context context = {.is_cancelled = [&] { return cancelled; }};
        EXPECT_TRUE(merger_.Apply(this, multiply, x, context) == 2 * x);
        EXPECT_FALSE(bad || cancelled);
      } catch (const std::exception&) {
        EXPECT_TRUE(bad || cancelled);
      }
    }
  });
  EXPECT_GT(widest_, 1);
  EXPECT_LE(widest_, Merger::kWidestBlock);
}

}  // namespace
}  // namespace hcov::server
