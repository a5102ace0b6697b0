#pragma once

#include <chrono>
#include <string_view>

#include "hcov/detail/client/client.h"

namespace hcov::cli {

/// A progress bar on standard error, if that is a terminal. It is erased when destroyed.
class ProgressBar {
 public:
  ProgressBar() = default;
  ~ProgressBar();
  ProgressBar(const ProgressBar&) = delete;
  ProgressBar& operator=(const ProgressBar&) = delete;

  /// For a call that ends before this bar does.
  client::CallOptions CallOptions();

 private:
  void Draw(std::string_view stage, double fraction);

  std::chrono::steady_clock::time_point start_ = std::chrono::steady_clock::now();
  bool drawn_ = false;
};

}  // namespace hcov::cli
