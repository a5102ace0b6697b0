#include "core/base/archive.h"
#include "core/operator/nested/bases.h"

namespace hcov {

// Ranges and locations follow from the ranks, the orders and the offsets, so they are left out.
void NestedBases::Save(Writer& writer) const {
  Indices ranks;
  std::vector<std::uint8_t> shared;
  for (const Transfer& each : transfers_) {
    ranks.push_back(each.rank());
    shared.push_back(each.shared ? 1 : 0);
  }
  writer.WriteValues(ranks);
  writer.WriteValues(shared);
  writer.WriteValues(multiplicities_);
  for (auto level = levels_.rbegin(); level != levels_.rend(); ++level) {
    writer.WriteValues(level->orders);
    writer.WriteValues(level->coefficients);
    writer.WriteMatrix(level->shared_offsets);
  }
}

NestedBases::NestedBases(const ClusterTree& tree, Reader& reader, const Context& context)
    : transfers_(tree.node_count()), levels_(tree.levels()) {
  const auto ranks = reader.ReadValues<Indices>();
  const auto shared = reader.ReadValues<std::vector<std::uint8_t>>();
  multiplicities_ = reader.ReadValues<std::vector<float>>();
  RequireIntact(ranks.size() == transfers_.size() && shared.size() == ranks.size() &&
                    multiplicities_.size() == 2 * ranks.size(),
                "bases");
  Index extended = tree.points().rows();
  for (int level = tree.levels() - 1; level >= 0; --level) {
    context.ThrowIfCancelled();
    levels_[level] = {reader.ReadValues<Buffer<std::int32_t>>(),
                      reader.ReadValues<Buffer<double>>(), reader.ReadMatrix<Matrix>()};
    const int first = tree.level_begin(level);
    const int end = tree.level_begin(level + 1);
    for (int id = first; id < end; ++id) {
      const Range inputs = InputsOf(tree, id);
      RequireIntact(shared[id] != 0
                        ? HasShape(SharedOffsets(level), ranks[id], tree.points().cols())
                        : IsWithin(0, ranks[id], inputs.size),
                    "bases");
      transfers_[id] = {inputs, {extended, ranks[id]}, shared[id] != 0};
      extended += ranks[id];
    }
    const Layout layout = LayOut(tree, level);
    RequireIntact(layout.orders == levels_[level].orders.size() &&
                      layout.coefficients == levels_[level].coefficients.size(),
                  "bases");
    Attach(tree, level, layout);
    for (int id = first; id < end; ++id) {
      const Transfer& own = transfer(id);
      RequireIntact(own.shared || AreBelow(std::span(own.order, own.inputs.size), own.inputs.size),
                    "bases");
    }
  }
  LocateSkeletons(tree, extended);
}

}  // namespace hcov
