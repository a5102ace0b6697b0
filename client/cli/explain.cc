#include "client/cli/explain.h"

#include <fmt/core.h>

#include <algorithm>

#include "client/cli/display.h"
#include "hcov/detail/client/text.h"

namespace hcov::cli {

OptionGroup ExplainOptions() {
  return {"Planning",
          {{"--explain", "", "Print the route, the time and the memory, and do nothing"}}};
}

client::CallOptions OrExplain(const Arguments& arguments, client::CallOptions options) {
  if (!arguments.Has("--explain")) return options;
  options.on_plan = [](const client::Plan& plan) {
    fmt::print("route       {}\nseconds     about {:.{}f}\nmemory      about {}\n",
               client::Printable(plan.route), plan.seconds, plan.seconds < 10 ? 1 : 0,
               ReadableBytes(static_cast<std::uint64_t>(std::min(plan.bytes, 0x1p63))));
    throw Explained();
  };
  return options;
}

}  // namespace hcov::cli
