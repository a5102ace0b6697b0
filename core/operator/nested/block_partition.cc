#include "core/operator/nested/block_partition.h"

#include <algorithm>
#include <numeric>
#include <utility>

#include "core/base/archive.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

using Pair = std::pair<int, int>;

// Either makes a block of two nodes or hands on the pairs of their children. `coarse` is on the
// level of `fine`, or is a leaf above it.
void Classify(const Admissibility& admissibility, int coarse, int fine, std::vector<Pair>& blocks,
              std::vector<Pair>& pending) {
  if (admissibility.IsZero(coarse, fine)) return;
  const ClusterTree::Node& a = admissibility.tree().node(coarse);
  const ClusterTree::Node& b = admissibility.tree().node(fine);
  if (admissibility.IsFar(fine, coarse)) {
    blocks.emplace_back(a.level == b.level ? SkeletonOf(coarse) : PointsOf(coarse),
                        SkeletonOf(fine));
  } else if (a.is_leaf() && b.is_leaf()) {
    blocks.emplace_back(PointsOf(coarse), PointsOf(fine));
  } else if (a.is_leaf()) {
    for (int j = 0; j < b.children; ++j) pending.emplace_back(coarse, b.first_child + j);
  } else if (b.is_leaf()) {
    for (int i = 0; i < a.children; ++i) pending.emplace_back(fine, a.first_child + i);
  } else {
    for (int i = 0; i < a.children; ++i) {
      for (int j = coarse == fine ? i : 0; j < b.children; ++j) {
        pending.emplace_back(a.first_child + i, b.first_child + j);
      }
    }
  }
}

// Each block once, in several lists.
std::vector<std::vector<Pair>> ListBlocks(const Admissibility& admissibility,
                                          const Context& context) {
  constexpr std::size_t kEnoughTasks = 256;
  std::vector<std::vector<Pair>> blocks(1);
  std::vector<Pair> tasks = {{0, 0}};
  while (!tasks.empty() && tasks.size() < kEnoughTasks) {
    std::vector<Pair> next;
    for (const auto& [a, b] : tasks) Classify(admissibility, a, b, blocks[0], next);
    tasks = std::move(next);
  }
  blocks.resize(tasks.size() + 1);
  ParallelFor(std::ssize(tasks), [&](Index task) {
    context.ThrowIfCancelled();
    for (std::vector<Pair> pending = {tasks[task]}; !pending.empty();) {
      const auto [a, b] = pending.back();
      pending.pop_back();
      Classify(admissibility, a, b, blocks[task + 1], pending);
    }
  });
  return blocks;
}

}  // namespace

BlockPartition::BlockPartition(const Admissibility& admissibility, const Context& context)
    : first_partner_(2 * admissibility.tree().node_count() + 1, 0) {
  const auto blocks = ListBlocks(admissibility, context);
  const auto for_each_direction = [&](const auto& visit) {
    for (const auto& list : blocks) {
      context.ThrowIfCancelled();
      for (const auto& [a, b] : list) {
        visit(a, b);
        if (a != b) visit(b, a);
      }
    }
  };
  for_each_direction([&](Slot from, Slot) { ++first_partner_[from + 1]; });
  std::partial_sum(first_partner_.begin(), first_partner_.end(), first_partner_.begin());
  partners_.resize(first_partner_.back());
  Indices next = first_partner_;
  for_each_direction([&](Slot from, Slot to) { partners_[next[from]++] = to; });
  ParallelFor(slot_count(), [&](Index slot) {
    std::sort(partners_.begin() + first_partner_[slot], partners_.begin() + next[slot]);
  });
}

BlockPartition::BlockPartition(const ClusterTree& tree, Reader& reader)
    : partners_(reader.ReadValues<std::vector<Slot>>()),
      first_partner_(reader.ReadValues<Indices>()) {
  RequireIntact(slot_count() == 2 * tree.node_count() && first_partner_[0] == 0 &&
                    first_partner_.back() == std::ssize(partners_) &&
                    std::ranges::is_sorted(first_partner_) && AreBelow(partners_, slot_count()),
                "blocks");
}

void BlockPartition::Save(Writer& writer) const {
  writer.WriteValues(partners_);
  writer.WriteValues(first_partner_);
}

}  // namespace hcov
