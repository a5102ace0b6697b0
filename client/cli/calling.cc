#include "client/cli/calling.h"

#include <fmt/core.h>

#include <algorithm>
#include <atomic>

#include "client/cli/connection.h"
#include "client/cli/display.h"
#include "hcov/detail/client/text.h"

namespace hcov::cli {
namespace {

std::atomic<int> caught = 0;

void PrintPlan(const client::Plan& plan) {
  fmt::print("route       {}\nseconds     about {:.{}f}\nmemory      about {}\n",
             client::Printable(plan.route), plan.seconds, plan.seconds < 10 ? 1 : 0,
             ReadableBytes(static_cast<std::uint64_t>(std::min(plan.bytes, 0x1p63))));
  throw EndedEarly();
}

void PrintJob(const std::string& name) {
  fmt::print("{}\n", name);
  throw EndedEarly();
}

}  // namespace

OptionGroup RunOptions(bool can_explain) {
  OptionGroup group = {
      "Running",
      {{"--detach", "", "Leave the work to the server, and print a name for 'hcov job wait'"}}};
  if (can_explain) {
    group.options.push_back(
        {"--explain", "", "Print the route, the time and the memory, and do nothing"});
  }
  return group;
}

Calling::Calling(const Arguments& arguments) : arguments_(arguments) {
  if (!Connection::IsRemote(arguments)) return;
  struct sigaction action = {};
  action.sa_handler = [](int number) { caught = number; };
  action.sa_flags = SA_RESTART | SA_RESETHAND;
  for (const int number : {SIGINT, SIGTERM, SIGHUP}) {
    sigaction(number, nullptr, &earlier_[number]);
    if (earlier_[number].sa_handler != SIG_IGN) sigaction(number, &action, nullptr);
  }
}

Calling::~Calling() {
  bar_.reset();
  for (const auto& [number, action] : earlier_) sigaction(number, &action, nullptr);
  if (caught != 0) static_cast<void>(std::raise(caught));
}

client::CallOptions Calling::plain() {
  client::CallOptions call = bar_->CallOptions();
  if (!earlier_.empty()) call.is_cancelled = [] { return caught != 0; };
  return call;
}

client::CallOptions Calling::options() {
  client::CallOptions call = plain();
  call.job = arguments_.Text(kJobToCollect);
  const std::string choice = arguments_.AtMostOneOf({"--explain", "--detach"});
  if (choice == "--explain") call.on_plan = PrintPlan;
  if (choice == "--detach") {
    Connection::RequireServer(arguments_, "--detach");
    call.on_detached = PrintJob;
    call.job_note = arguments_.Text(kJobNote);
  }
  return call;
}

}  // namespace hcov::cli
