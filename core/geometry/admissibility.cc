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
  if (options_.separation) return options_.separation->IsFar(node, other);
  if (IsResolved(tree_.node(node).level)) return true;
  return options_.weak ? node != other : !Touch(node, other);
}

bool Admissibility::IsZero(int a, int b) const {
  return std::isfinite(options_.support_radius) && tree_.Gap(a, b) > options_.support_radius;
}

template <typename Wanted>
std::vector<int> Admissibility::Cells(int node, bool only_touching, const Wanted& wanted) const {
  std::vector<int> cells;
  for (std::vector<int> pending = {0}; !pending.empty();) {
    const int id = pending.back();
    pending.pop_back();
    if (only_touching ? !Touch(node, id) : IsZero(node, id)) continue;
    const ClusterTree::Node& cell = tree_.node(id);
    if (!cell.is_leaf() && cell.level < tree_.node(node).level) {
      for (int i = cell.children; i-- > 0;) pending.push_back(cell.first_child + i);
    } else if (wanted(id)) {
      cells.push_back(id);
    }
  }
  return cells;
}

std::vector<int> Admissibility::FarCells(int node, bool only_touching) const {
  if (only_touching && (!options_.weak || IsResolved(tree_.node(node).level))) return {};
  return Cells(node, only_touching, [&](int id) { return IsFar(node, id); });
}

std::vector<int> Admissibility::NearCells(int node) const {
  if (options_.weak || IsResolved(tree_.node(node).level)) return {};
  return Cells(node, true, [&](int id) { return id != node; });
}

}  // namespace hcov
