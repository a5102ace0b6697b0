#include "core/solver/skeleton/active_system.h"

#include <algorithm>
#include <utility>

#include "core/base/memory.h"
#include "core/base/parallel.h"
#include "core/base/small_products.h"

namespace hcov {
namespace {

std::shared_ptr<RowMatrix> ZeroUpdate(Index rows, Index columns) {
  return std::make_shared<RowMatrix>(RowMatrix::Zero(rows, RoundUp(columns, kRowUnit)));
}

RowMatrix* Find(const std::vector<ActiveSystem::Link>& links, int other) {
  for (const ActiveSystem::Link& link : links) {
    if (link.other == other) return link.update.get();
  }
  return nullptr;
}

}  // namespace

ActiveSystem::ActiveSystem(const KernelSystem& system, const ClusterTree& tree)
    : tree_(tree),
      kernel_with_nugget_(system.kernel->evaluator()),
      kernel_(system.kernel->evaluator().WithoutNugget()),
      groups_(tree.node_count()) {
  const IndexSpan order = tree.order();
  // Most systems have one factor and one noise, and need no look-up at random for each point.
  const bool uniform = (system.factors.array() == system.factors[0]).all() &&
                       (system.noise.array() == system.noise[0]).all();
  ParallelFor(tree.node_count(), [&](Index id) {
    const ClusterTree::Node& node = tree.node(static_cast<int>(id));
    if (!node.is_leaf()) return;
    Group& leaf = groups_[id];
    const IndexSpan originals = tree.Originals(node.begin, node.size);
    leaf.unknowns.reserve(originals.size());
    for (const Index& original : originals) {
      if (system.factors[uniform ? 0 : original] == 0) continue;
      leaf.unknowns.push_back(static_cast<std::int32_t>(&original - order.data()));
    }
    leaf.locations.resize(leaf.size(), tree.points().cols());
    leaf.weights.resize(leaf.size());
    leaf.noise.resize(leaf.size());
    for (Index i = 0; i < leaf.size(); ++i) {
      const Index original = order[leaf.unknowns[i]];
      leaf.locations.row(i) =
          tree.points().row(tree.has_copies() ? tree.positions()[original] : leaf.unknowns[i]);
      leaf.weights[i] = system.factors[uniform ? 0 : original];
      leaf.noise[i] = system.noise[uniform ? 0 : original] / (leaf.weights[i] * leaf.weights[i]);
    }
  });
}

RowMatrix& ActiveSystem::Update(int a, int b) {
  if (RowMatrix* found = Find(groups_[a].links, b)) return *found;
  const auto update = ZeroUpdate(groups_[a].size(), groups_[b].size());
  groups_[a].links.push_back({b, update});
  if (a != b) groups_[b].links.push_back({a, update});
  return *update;
}

void ActiveSystem::FillBlock(int rows, int columns, double* out, Index stride) const {
  const Group& a = groups_[rows];
  const Group& b = groups_[columns];
  if (rows == columns) {
    // Coincident points share a group, so the nugget shows in this block alone.
    kernel_with_nugget_.Fill(a.locations, b.locations, out, stride);
    for (Index i = 0; i < a.size(); ++i) out[i * stride + i] += a.noise[i];
  } else {
    kernel_.Fill(a.locations, b.locations, out, stride);
  }
  const RowMatrix* update = Find(a.links, columns);
  if (update == nullptr) return;
  Eigen::Map<RowMatrix, 0, Eigen::OuterStride<>> block(out, a.size(), b.size(),
                                                       Eigen::OuterStride<>(stride));
  if (rows <= columns) {
    block += update->leftCols(b.size());
  } else {
    block += update->leftCols(a.size()).transpose();
  }
}

void ActiveSystem::Keep(int node, std::span<const std::int32_t> members) {
  Group& own = groups_[node];
  const Index count = std::ssize(members);
  for (const Link& link : own.links) {
    const RowMatrix& old = *link.update;
    const bool in_rows = node <= link.other;
    const bool in_columns = node >= link.other;
    RowMatrix kept(in_rows ? count : old.rows(),
                   in_columns ? RoundUp(count, kRowUnit) : old.cols());
    for (Index i = 0; i < kept.rows(); ++i) {
      const double* from = old.data() + (in_rows ? members[i] : i) * old.cols();
      double* to = kept.data() + i * kept.cols();
      if (!in_columns) {
        std::copy_n(from, kept.cols(), to);
        continue;
      }
      for (Index j = 0; j < count; ++j) to[j] = from[members[j]];
      std::fill(to + count, to + kept.cols(), 0.0);
    }
    *link.update = std::move(kept);
  }
  Group left = {Int32s(count), Matrix(count, own.locations.cols()), Vector(count), Vector(count),
                std::move(own.links)};
  for (Index i = 0; i < count; ++i) {
    left.unknowns[i] = own.unknowns[members[i]];
    left.locations.row(i) = own.locations.row(members[i]);
    left.noise[i] = own.noise[members[i]];
    left.weights[i] = own.weights[members[i]];
  }
  own = std::move(left);
}

void ActiveSystem::MergeLevel(int level) {
  const int first_parent = tree_.level_begin(level - 1);
  const auto for_parents = [&](const auto& body) {
    ParallelFor(tree_.level_size(level - 1), [&](Index i) {
      const int parent = first_parent + static_cast<int>(i);
      if (!tree_.node(parent).is_leaf()) body(parent);
    });
  };
  Indices offsets(tree_.level_begin(level + 1), 0);  // Of each child within its parent.
  for_parents([&](int parent) {
    const ClusterTree::Node& node = tree_.node(parent);
    Group& whole = groups_[parent];
    for (int child = node.first_child; child < node.first_child + node.children; ++child) {
      const Group& part = groups_[child];
      offsets[child] = whole.size();
      whole.unknowns.insert(whole.unknowns.end(), part.unknowns.begin(), part.unknowns.end());
      whole.locations.conservativeResize(whole.size(), tree_.points().cols());
      whole.locations.bottomRows(part.size()) = part.locations;
      whole.weights.conservativeResize(whole.size());
      whole.weights.tail(part.size()) = part.weights;
      whole.noise.conservativeResize(whole.size());
      whole.noise.tail(part.size()) = part.noise;
    }
  });
  for_parents([&](int parent) { MergeChildren(parent, offsets); });

  // Each new update is known to one side so far, and leaves above still know the old ones.
  const int first_child = tree_.level_begin(level);
  for (int parent = first_parent; parent < first_child; ++parent) {
    if (tree_.node(parent).is_leaf()) continue;
    for (const Link& link : groups_[parent].links) {
      if (link.other > parent || tree_.node(link.other).is_leaf()) {
        groups_[link.other].links.push_back({parent, link.update});
      }
    }
  }
  for (int id = 0; id < first_child; ++id) {
    std::erase_if(groups_[id].links, [&](const Link& link) { return link.other >= first_child; });
  }
  std::fill_n(groups_.begin() + first_child, tree_.level_size(level), Group{});
}

// Builds the parent's updates with leaves, and with parents that are not numbered below it.
void ActiveSystem::MergeChildren(int parent, const Indices& offsets) {
  const ClusterTree::Node& node = tree_.node(parent);
  Group& whole = groups_[parent];
  for (int child = node.first_child; child < node.first_child + node.children; ++child) {
    for (const Link& link : std::exchange(groups_[child].links, {})) {
      const bool merges = tree_.node(link.other).level > node.level;
      const int other = merges ? tree_.node(link.other).parent : link.other;
      const Index rows = groups_[child].size();
      const Index columns = groups_[link.other].size();
      if ((merges && other < parent) || rows == 0 || columns == 0) continue;
      RowMatrix* merged = Find(whole.links, other);
      if (merged == nullptr) {
        whole.links.push_back({other, ZeroUpdate(groups_[std::min(parent, other)].size(),
                                                 groups_[std::max(parent, other)].size())});
        merged = whole.links.back().update.get();
      }
      const auto part = link.update->leftCols(child <= link.other ? columns : rows);
      auto place = parent <= other
                       ? merged->block(offsets[child], offsets[link.other], rows, columns)
                       : merged->block(offsets[link.other], offsets[child], columns, rows);
      if ((parent <= other) == (child <= link.other)) {
        place = part;
      } else {
        place = part.transpose();
      }
    }
  }
}

}  // namespace hcov
