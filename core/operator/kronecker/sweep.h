#pragma once

#include "core/operator/kronecker/terms.h"

namespace hcov::kronecker {

struct SweepOptions {
  /// Takes only D's lower triangle, with half its diagonal: for equal operands, the product is
  /// then the result plus its transpose.
  bool lower_half = false;
  /// Multiplies slices by strips of E's entries, rather than through its Apply.
  bool by_strips = true;
};

/// Adds left (D ⊗ E) rightᵀ. It forms (D ⊗ E) rightᵀ for kLanes rows that are close in time, one
/// step after another, and meets each step with the slices of `left` there. This suits rows with
/// short windows.
void AddSweptProduct(const TimeAxis& time, const Covariance& space, const Operand& left,
                     Operand right, const SweepOptions& options, Output output,
                     const Context& context);

}  // namespace hcov::kronecker
