#pragma once

#include <functional>
#include <string_view>

#include "core/base/error.h"

namespace hcov {

/// How long work reports progress and learns that it should stop. Both callbacks are optional, and
/// are called often and from many threads, so they must be cheap and thread-safe.
struct Context {
  std::function<void(std::string_view stage, double fraction)> on_progress = nullptr;
  std::function<bool()> is_cancelled = nullptr;

  void ThrowIfCancelled() const {
    if (is_cancelled && is_cancelled()) Fail(ErrorCode::kCancelled, "cancelled");
  }

  void Report(std::string_view stage, double fraction) const {
    ThrowIfCancelled();
    if (on_progress) on_progress(stage, fraction);
  }
};

}  // namespace hcov
