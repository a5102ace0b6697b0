#pragma once

#include <functional>

#include "core/kernel/evaluator.h"

namespace hcov {

/// A stationary covariance in a kernel's frame: the kernel itself, or a part of it.
struct Stationary {
  static Stationary Of(const KernelEvaluator& kernel);

  /// The part of the kernel's variation that is on larger scales than `width`. If the kernel is a
  /// mixture of Gaussians, both that and the rest are covariances.
  static Stationary SmoothPart(const KernelEvaluator& kernel, double width);

  friend Stationary operator-(const Stationary& a, const Stationary& b);

  /// As in a KernelEvaluator.
  std::function<RowMatrix(const Matrix& rows, const Matrix& columns)> block;
  double at_zero = 0;
};

}  // namespace hcov
