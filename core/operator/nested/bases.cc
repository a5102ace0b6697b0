#include "core/operator/nested/bases.h"

#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {

Range NestedBases::InputsOf(const ClusterTree& tree, int id) const {
  const ClusterTree::Node& node = tree.node(id);
  if (node.is_leaf()) return {node.begin, node.size};
  const Range first = transfer(node.first_child).skeleton;
  const Range last = transfer(node.first_child + node.children - 1).skeleton;
  return {first.begin, last.begin + last.size - first.begin};
}

bool NestedBases::HasSharedInputs(const ClusterTree& tree, int id) const {
  const ClusterTree::Node& node = tree.node(id);
  return node.children == 2 && transfer(node.first_child).shared &&
         transfer(node.first_child + 1).shared;
}

NestedBases::Layout NestedBases::LayOut(const ClusterTree& tree, int level) const {
  Layout layout;
  const int first = tree.level_begin(level);
  for (int id = first; id < tree.level_begin(level + 1); ++id) {
    const Transfer& own = transfer(id);
    layout.order_at.push_back(layout.orders);
    if (!own.shared) layout.orders += own.inputs.size;
    if (own.shared && HasSharedInputs(tree, id)) {
      if (layout.common >= 0) {
        layout.coefficients_at.push_back(layout.coefficients_at[layout.common - first]);
        continue;
      }
      layout.common = id;
    }
    layout.coefficients_at.push_back(layout.coefficients);
    layout.coefficients += own.rest() * own.rank();
  }
  layout.coefficients += kRowUnit;
  return layout;
}

void NestedBases::Attach(const ClusterTree& tree, int level, const Layout& layout) {
  for (int i = 0; i < tree.level_size(level); ++i) {
    Transfer& own = transfers_[tree.level_begin(level) + i];
    if (!own.shared) own.order = levels_[level].orders.data() + layout.order_at[i];
    own.coefficients = levels_[level].coefficients.data() + layout.coefficients_at[i];
  }
}

void NestedBases::LocateSkeletons(const ClusterTree& tree, Index extended) {
  points_ = LargeMatrix(extended, tree.points().cols());
  ParallelFor(points_.cols(), [&](Index axis) {
    points_.col(axis).head(tree.points().rows()) = tree.points().col(axis);
    double* coordinates = points_.col(axis).data();
    for (int id = tree.node_count() - 1; id >= 0; --id) {
      LocateSkeleton(tree, id, static_cast<int>(axis), coordinates + transfer(id).inputs.begin,
                     coordinates + transfer(id).skeleton.begin);
    }
  });
}

void NestedBases::LocateSkeleton(const ClusterTree& tree, int id, int axis, const double* inputs,
                                 double* skeleton) const {
  const Transfer& own = transfer(id);
  if (own.shared) {
    Eigen::Map<Vector>(skeleton, own.rank()) =
        SharedOffsets(tree.node(id).level).col(axis).array() + tree.centre(id, axis);
  } else {
    for (Index s = 0; s < own.rank(); ++s) skeleton[s] = inputs[own.order[s]];
  }
}

Work NestedBases::ProductWork() const {
  Work work;
  for (const Level& level : levels_)
    work.bytes += 2.0 * static_cast<double>(BytesOf(level.coefficients));
  for (const Transfer& own : transfers_)
    work.flops += static_cast<double>(4 * own.rest() * own.rank());
  return work;
}

std::size_t NestedBases::bytes() const {
  std::size_t total = BytesOf(transfers_) + BytesOf(multiplicities_) + BytesOf(points_);
  for (const Level& level : levels_) {
    total += BytesOf(level.orders) + BytesOf(level.coefficients) + BytesOf(level.shared_offsets);
  }
  return total;
}

}  // namespace hcov
