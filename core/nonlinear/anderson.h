#pragma once

#include <deque>

#include "hcov/detail/matrix.h"

namespace hcov {

/// Speeds up a fixed-point iteration x ← G(x) that converges slowly, or swings.
class Anderson {
 public:
  explicit Anderson(std::size_t depth) : depth_(depth) {}

  /// Takes G(x), and G(x) − x in the norm that matters. Returns the affine combination of the
  /// recent images whose residuals cancel best.
  Vector Next(Vector image, Vector residual);
  /// Whether that was more than the image itself.
  bool has_history() const { return images_.size() > 1; }
  void Reset() { *this = Anderson(depth_); }

 private:
  std::size_t depth_;
  std::deque<Vector> images_;
  std::deque<Vector> residuals_;
};

}  // namespace hcov
