#include "core/operator/nested/bases.h"

#include <algorithm>
#include <cmath>
#include <optional>

#include "core/base/parallel.h"
#include "core/base/small_products.h"
#include "core/operator/far_field.h"

namespace hcov {

// Works from the leaves up. A node is skeletonized against proxies of its level, or against the
// true far points where those are few or the kernel is too rough for proxies.
class NestedBases::Builder {
 public:
  Builder(NestedBases& bases, const Admissibility& admissibility, const BlockPartition& blocks,
          const KernelEvaluator& kernel, double row_tolerance, const Context& context)
      : bases_(bases),
        admissibility_(admissibility),
        tree_(admissibility.tree()),
        blocks_(blocks),
        kernel_(kernel),
        row_tolerance_(row_tolerance),
        context_(context),
        selector_(admissibility, kernel),
        has_far_field_(tree_.node_count()),
        sources_(AllIndices(tree_.points().rows())),
        weights_(sources_.size()) {
    for (Index i = 0; i < std::ssize(sources_); ++i) {
      weights_[i] = std::sqrt(static_cast<double>(tree_.Originals(i, 1).size()));
    }
    for (int id = 0; id < tree_.node_count(); ++id) {
      const ClusterTree::Node& node = tree_.node(id);
      has_far_field_[id] =
          !blocks.Partners(SkeletonOf(id)).empty() || (id > 0 && has_far_field_[node.parent]);
      if (node.is_leaf()) bases_.transfers_[id].inputs = {node.begin, node.size};
    }
  }

  void Run() {
    Index active = tree_.points().rows();
    for (int level = tree_.levels() - 1; level >= 0; --level) {
      context_.Report("compressing", 1 - static_cast<double>(level + 1) / tree_.levels());
      const int first = tree_.level_begin(level);
      const std::optional<Proxies> proxies = ProxiesFor(level, active);
      std::vector<Interpolation> found(tree_.level_size(level));
      ParallelFor(std::ssize(found), [&](Index i) {
        context_.ThrowIfCancelled();
        found[i] = Skeletonize(first + static_cast<int>(i), proxies);
      });
      for (const Interpolation& each : found) active -= each.coefficients.rows();
      Keep(first, found);
    }
    bases_.LocateSkeletons(tree_, std::ssize(sources_));
    for (Slot slot = 0; slot < blocks_.slot_count(); ++slot) {
      const Range range = bases_.RangeOf(slot);
      if (range.size == 0) continue;
      bases_.multiplicities_[slot] =
          static_cast<float>(Weights(range).squaredNorm() / static_cast<double>(range.size));
    }
  }

 private:
  // Chains of only children, and nodes too small to shrink, pass their inputs on.
  bool WorthCompressing(int id) const {
    return has_far_field_[id] && tree_.node(id).children != 1 && Inputs(id).size > 1;
  }

  // The error allowed in each row of a node. The squares of the shares sum to about 1 along a
  // path, and favour the levels with many nodes, where the cost is.
  double RowTolerance(int id) const {
    const double leaves =
        static_cast<double>(tree_.node(id).size) / static_cast<double>(tree_.leaf_size());
    return row_tolerance_ * std::sqrt(std::clamp(0.2 / std::sqrt(leaves), 0.01, 0.25));
  }

  std::optional<Proxies> ProxiesFor(int level, Index active) {
    double true_cost = 0;
    double row_tolerance = row_tolerance_;
    for (int id = tree_.level_begin(level); id < tree_.level_begin(level + 1); ++id) {
      if (!WorthCompressing(id)) continue;
      true_cost += ProxySelector::TrueCost(Inputs(id).size, active);
      row_tolerance = std::min(row_tolerance, RowTolerance(id));
    }
    return selector_.Select(level, row_tolerance, true_cost, context_);
  }

  Interpolation Skeletonize(int id, const std::optional<Proxies>& proxies) const {
    const Range inputs = Inputs(id);
    if (!WorthCompressing(id)) {
      Interpolation all = Interpolation::Identity(Weights(inputs));
      if (has_far_field_[id]) return all;
      return {std::move(all.order), RowMatrix(inputs.size, 0), Vector()};
    }
    const Matrix points = Locations(inputs);
    const double allowed = RowTolerance(id) * std::sqrt(static_cast<double>(tree_.Population(id)));
    FarField far_field(kernel_, points, Weights(inputs), allowed, context_);
    if (proxies) far_field.AddProxies(*proxies, 1, tree_, id);
    for (const int far : admissibility_.FarCells(id, /*only_touching=*/proxies.has_value())) {
      far_field.AddPoints(Locations(Inputs(far)), Weights(Inputs(far)));
    }
    return far_field.Interpolate();
  }

  // Packs a level's interpolations, and appends its skeletons to the extended vector.
  void Keep(int first, const std::vector<Interpolation>& found) {
    Index order_size = 0;
    Index coefficient_size = kRowUnit;
    for (const Interpolation& each : found) {
      order_size += std::ssize(each.order);
      coefficient_size += each.coefficients.size();
    }
    bases_.levels_.push_back({Buffer<std::int32_t>(order_size), Buffer<double>(coefficient_size)});
    std::int32_t* order = bases_.levels_.back().orders.data();
    double* coefficients = bases_.levels_.back().coefficients.data();
    int id = first;
    for (const Interpolation& each : found) {
      const Range inputs = Inputs(id);
      bases_.transfers_[id++] = {inputs, {std::ssize(sources_), each.rank()}, order, coefficients};
      order = std::copy(each.order.begin(), each.order.end(), order);
      coefficients = std::copy_n(each.coefficients.data(), each.coefficients.size(), coefficients);
      for (Index s = 0; s < each.rank(); ++s) {
        sources_.push_back(sources_[inputs.begin + each.order[s]]);
        weights_.push_back(each.weights[s]);
      }
    }
    std::fill_n(coefficients, kRowUnit, 0.0);
  }

  Range Inputs(int id) const { return bases_.InputsOf(tree_, id); }

  Eigen::Map<const Vector> Weights(Range range) const {
    return {weights_.data() + range.begin, range.size};
  }

  Matrix Locations(Range range) const {
    const Index* sources = sources_.data() + range.begin;
    Matrix points = LargeMatrix(range.size, tree_.dimension());
    for (int a = 0; a < tree_.dimension(); ++a) {
      for (Index i = 0; i < points.rows(); ++i) points(i, a) = tree_.points()(sources[i], a);
    }
    return points;
  }

  NestedBases& bases_;
  const Admissibility& admissibility_;
  const ClusterTree& tree_;
  const BlockPartition& blocks_;
  const KernelEvaluator& kernel_;
  double row_tolerance_;
  const Context& context_;
  ProxySelector selector_;
  std::vector<bool> has_far_field_;
  Indices sources_;              // For each entry of the extended vector, the point that it is,
  std::vector<double> weights_;  // and the factor by which an error in it reaches the matrix.
};

NestedBases::NestedBases(const Admissibility& admissibility, const BlockPartition& blocks,
                         const KernelEvaluator& kernel, double row_tolerance,
                         const Context& context)
    : transfers_(admissibility.tree().node_count()), multiplicities_(blocks.slot_count()) {
  Builder(*this, admissibility, blocks, kernel, row_tolerance, context).Run();
}

Range NestedBases::InputsOf(const ClusterTree& tree, int id) const {
  const ClusterTree::Node& node = tree.node(id);
  if (node.is_leaf()) return {node.begin, node.size};
  const Range first = transfer(node.first_child).skeleton;
  const Range last = transfer(node.first_child + node.children - 1).skeleton;
  return {first.begin, last.begin + last.size - first.begin};
}

std::size_t NestedBases::bytes() const {
  std::size_t total = BytesOf(transfers_) + BytesOf(multiplicities_) + BytesOf(points_);
  for (const LevelStorage& level : levels_) {
    total += BytesOf(level.orders) + BytesOf(level.coefficients);
  }
  return total;
}

}  // namespace hcov
