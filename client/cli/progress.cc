#include "client/cli/progress.h"

#include <fmt/core.h>
#include <unistd.h>

#include <algorithm>
#include <cstdio>

#include "hcov/detail/client/text.h"

namespace hcov::cli {

ProgressBar::~ProgressBar() {
  if (drawn_) static_cast<void>(std::fputs("\r\033[K", stderr));
}

client::CallOptions ProgressBar::CallOptions() {
  if (isatty(STDERR_FILENO) == 0) return {};
  return {.on_progress = [this](std::string_view stage, double part) { Draw(stage, part); }};
}

void ProgressBar::Draw(std::string_view stage, double fraction) {
  constexpr int kWidth = 28;
  fraction = fraction > 0 ? std::min(fraction, 1.0) : 0;
  const std::chrono::duration<double> elapsed = std::chrono::steady_clock::now() - start_;
  fmt::print(stderr, "\r[{:.<{}}] {:3.0f}% {:6.1f} s  {:.32}\033[K",
             std::string(static_cast<int>(fraction * kWidth), '#'), kWidth, 100 * fraction,
             elapsed.count(), client::Printable(stage));
  drawn_ = true;
}

}  // namespace hcov::cli
