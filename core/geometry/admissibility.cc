#include "core/geometry/admissibility.h"

#include <cmath>

namespace hcov {

bool Admissibility::Touch(int node, int other) const {
  const int level = tree_.node(node).level;
  const int other_level = tree_.node(other).level;
  for (int axis = 0; axis < tree_.dimension(); ++axis) {
    const int finer = tree_.halvings(level, axis) - tree_.halvings(other_level, axis);
    const std::int64_t first = tree_.cell(other, axis) << finer;
    const std::int64_t end = (tree_.cell(other, axis) + 1) << finer;
    const std::int64_t cell = tree_.cell(node, axis);
    if (cell < first - 1 || cell > end) return false;
  }
  return true;
}

bool Admissibility::IsFar(int node, int other) const {
  if (IsResolved(tree_.node(node).level)) return true;
  return options_.weak ? node != other : !Touch(node, other);
}

bool Admissibility::IsZero(int a, int b) const {
  return std::isfinite(options_.support_radius) && tree_.Gap(a, b) > options_.support_radius;
}

}  // namespace hcov
