#include "server/jobs/scheduler.h"

#include <deque>

#include "tests/scheduling/support.h"

namespace hcov::server {
namespace {

class Scheduling : public ::testing::Test {
 protected:
  // A request that runs until it is cancelled.
  Request& Start(const std::string& user) {
    const auto present = [&] {
      const SchedulerCounters counters = scheduler_.counters();
      return counters.running + counters.waiting;
    };
    const int before = present();
    Request& request = requests_.emplace_back([=, this](const Context& context) {
      scheduler_.Run(user, context, [&] {
        if (user == "bob") bob_ran_ = true;
        WaitUntil(context.is_cancelled);
      });
    });
    WaitUntil([&] { return present() > before; });
    return request;
  }

  std::string Try(const std::string& user) {
    return Request([&](const Context& context) { scheduler_.Run(user, context, [] {}); }).Outcome();
  }

  void TearDown() override {
    for (Request& request : requests_) request.cancelled = true;
  }

  Scheduler scheduler_{{.running = 3, .running_per_user = 2, .waiting = 3, .waiting_per_user = 2}};
  std::atomic<bool> bob_ran_ = false;
  std::deque<Request> requests_;
};

TEST_F(Scheduling, WorksOnTheCallersThreadAndPassesOnFailure) {
  std::thread::id worker;
  scheduler_.Run("ann", {}, [&] { worker = std::this_thread::get_id(); });
  EXPECT_EQ(worker, std::this_thread::get_id());
  EXPECT_THROW(scheduler_.Run("ann", {}, [] { throw std::logic_error(""); }), std::logic_error);
  EXPECT_EQ(scheduler_.counters().running, 0);
}

TEST_F(Scheduling, OneUserCannotTakeEveryPlace) {
  for (int i = 0; i < 4; ++i) Start("ann");
  EXPECT_EQ(scheduler_.counters().running, 2);
  EXPECT_EQ(Try("ann"), "busy");
  EXPECT_EQ(Try("bob"), "done");
}

TEST_F(Scheduling, AFreePlaceGoesToTheUserWithFewest) {
  Request& first = Start("ann");
  Start("ann");
  Start("cat");
  Request& passed = Start("ann");
  Start("cat");
  Start("bob");
  EXPECT_EQ(Try("dan"), "busy");
  first.cancelled = true;
  WaitFor(bob_ran_);
  passed.cancelled = true;
  EXPECT_EQ(passed.Outcome(), "cancelled");
  EXPECT_EQ(scheduler_.counters().waiting, 1);
}

}  // namespace
}  // namespace hcov::server
