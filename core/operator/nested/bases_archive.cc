#include "core/base/archive.h"
#include "core/base/small_products.h"
#include "core/operator/nested/bases.h"

namespace hcov {

// Ranges and locations follow from the ranks and the orders, so they are left out.
void NestedBases::Save(Writer& writer) const {
  Indices ranks;
  for (const Transfer& each : transfers_) ranks.push_back(each.rank());
  writer.WriteValues(ranks);
  writer.WriteValues(multiplicities_);
  for (const LevelStorage& level : levels_) {
    writer.WriteValues(level.orders);
    writer.WriteValues(level.coefficients);
  }
}

NestedBases::NestedBases(const ClusterTree& tree, Reader& reader, const Context& context)
    : transfers_(tree.node_count()) {
  const auto ranks = reader.ReadValues<Indices>();
  multiplicities_ = reader.ReadValues<std::vector<float>>();
  RequireIntact(ranks.size() == transfers_.size() && multiplicities_.size() == 2 * ranks.size(),
                "bases");
  Index extended = tree.points().rows();
  for (int level = tree.levels() - 1; level >= 0; --level) {
    context.ThrowIfCancelled();
    levels_.push_back(
        {reader.ReadValues<Buffer<std::int32_t>>(), reader.ReadValues<Buffer<double>>()});
    std::span<const std::int32_t> orders(levels_.back().orders.data(),
                                         levels_.back().orders.size());
    const Buffer<double>& coefficients = levels_.back().coefficients;
    Index used = 0;
    for (int id = tree.level_begin(level); id < tree.level_begin(level + 1); ++id) {
      const Range inputs = InputsOf(tree, id);
      RequireIntact(IsWithin(0, ranks[id], inputs.size) && inputs.size <= std::ssize(orders) &&
                        AreBelow(orders.first(inputs.size), inputs.size),
                    "bases");
      transfers_[id] = {inputs, {extended, ranks[id]}, orders.data(), coefficients.data() + used};
      orders = orders.subspan(inputs.size);
      used += transfers_[id].rest() * ranks[id];
      extended += ranks[id];
      RequireIntact(used + kRowUnit <= coefficients.size(), "bases");
    }
  }
  LocateSkeletons(tree, extended);
}

void NestedBases::LocateSkeletons(const ClusterTree& tree, Index extended) {
  points_ = LargeMatrix(extended, tree.dimension());
  points_.topRows(tree.points().rows()) = tree.points();
  for (int a = 0; a < tree.dimension(); ++a) {
    for (int id = tree.node_count() - 1; id >= 0; --id) {
      const Transfer& own = transfers_[id];
      for (Index s = 0; s < own.rank(); ++s) {
        points_(own.skeleton.begin + s, a) = points_(own.inputs.begin + own.order[s], a);
      }
    }
  }
}

}  // namespace hcov
