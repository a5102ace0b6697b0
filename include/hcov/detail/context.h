#pragma once

#include <cstddef>
#include <functional>
#include <string_view>

#include "hcov/detail/error.h"

namespace hcov {

/// How long work reports progress and learns that it should stop. Both callbacks are optional, and
/// are called often and from many threads, so they must be cheap and thread-safe.
struct Context {
  std::function<void(std::string_view stage, double fraction)> on_progress = nullptr;
  std::function<bool()> is_cancelled = nullptr;
  /// The bytes that one build may take; 0 for no limit. Operators keep to it by evaluating blocks
  /// rather than storing them, and throw kResourceExhausted if their factors alone exceed it. A
  /// block product takes at most a quarter of it as workspace, or what its narrowest pass needs.
  std::size_t memory_limit = 0;

  void ThrowIfCancelled() const {
    if (is_cancelled && is_cancelled()) throw Error(ErrorCode::kCancelled, "cancelled");
  }

  void Report(std::string_view stage, double fraction) const {
    ThrowIfCancelled();
    if (on_progress) on_progress(stage, fraction);
  }

  /// For a step whose own progress says nothing of the whole.
  Context Quiet() const { return {nullptr, is_cancelled, memory_limit}; }
};

}  // namespace hcov
