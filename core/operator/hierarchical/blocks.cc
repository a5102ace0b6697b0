#include "core/operator/hierarchical/blocks.h"

#include <algorithm>
#include <atomic>
#include <tuple>

#include "core/base/archive.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// Beyond this rank, a block of an H matrix is cheaper in parts.
constexpr Index kMostStrongCrosses = 256;
// Dense blocks side by side are joined up to this many entries, which stay in cache.
constexpr Index kMostJoinedEntries = 16384;

using Blocks = std::vector<HierarchicalBlock>;

bool Precedes(const HierarchicalBlock& a, const HierarchicalBlock& b) {
  return std::tie(a.first_row, a.rows, a.first_column) <
         std::tie(b.first_row, b.rows, b.first_column);
}

Blocks JoinDense(Blocks blocks) {
  std::ranges::sort(blocks, Precedes);
  Blocks joined;
  for (HierarchicalBlock& block : blocks) {
    HierarchicalBlock* last = joined.empty() ? nullptr : &joined.back();
    if (last != nullptr && !last->factors && !block.factors && last->first_row == block.first_row &&
        last->rows == block.rows && last->first_column != last->first_row &&
        last->first_column + last->columns == block.first_column &&
        last->cost() + block.cost() <= kMostJoinedEntries) {
      last->columns += block.columns;
    } else {
      joined.push_back(std::move(block));
    }
  }
  return joined;
}

class Builder {
 public:
  Builder(const ClusterTree& tree, const KernelEvaluator& kernel,
          const HierarchicalOptions& options, const Context& context)
      : tree_(tree),
        options_(options),
        context_(context),
        compressor_(tree, kernel, Vector::Ones(tree.Population(0)), options.kinks),
        budget_(options.factor_memory, tree.points().rows(),
                options.weak ? "method hodlr suits points along a curve, so choose h2 or h"
                             : "loosen the tolerance, or choose method h2 or dense") {}

  Blocks Build() {
    if (options_.weak) budget_.ForecastWeak(compressor_, options_.row_tolerance, context_);
    std::vector<NodePair> far;
    Partition({0, 0}, true, far);
    Index sides = 0;
    for (const auto [a, b] : far) sides += tree_.Population(a) + (a == b ? 0 : tree_.Population(b));
    blocks_per_row_ =
        std::max(1.0, static_cast<double>(sides) / static_cast<double>(tree_.Population(0)));
    while (!far.empty()) far = Compress(far);
    return JoinDense(std::move(blocks_));
  }

 private:
  bool IsFar(NodePair block) const {
    if (options_.weak) return block.rows != block.columns;
    const BlockGeometry& geometry = compressor_.geometry();
    // Nodes are numbered level by level, so the greater is at least as deep.
    const auto [above, deeper] = std::minmax(block.rows, block.columns);
    return geometry.strong().IsFar(deeper, above) && !geometry.CrossesKink(block);
  }

  void Add(NodePair block, std::optional<LowRank> factors) {
    const ClusterTree::Node& rows = tree_.node(block.rows);
    const ClusterTree::Node& columns = tree_.node(block.columns);
    budget_.Spend(2 * sizeof(HierarchicalBlock));
    blocks_.push_back({rows.begin, rows.size, columns.begin, columns.size, std::move(factors)});
  }

  // Cuts a block into far ones, if those are wanted, and dense ones.
  void Partition(NodePair block, bool find_far, std::vector<NodePair>& far) {
    if (compressor_.geometry().IsZero(block)) return;
    if (find_far && IsFar(block)) {
      far.push_back(block);
    } else {
      PartitionBelow(block, find_far, far);
    }
  }

  void PartitionBelow(NodePair block, bool find_far, std::vector<NodePair>& far) {
    const std::vector<NodePair> parts = compressor_.geometry().Split(block);
    if (parts.empty()) return Add(block, std::nullopt);
    context_.ThrowIfCancelled();
    for (const NodePair part : parts) Partition(part, find_far, far);
  }

  // Nothing if the factors would be no smaller than the block.
  std::optional<LowRank> FactorsOf(NodePair block) {
    const Index rows = tree_.node(block.rows).size;
    const Index columns = tree_.node(block.columns).size;
    const Index break_even = rows * columns / (rows + columns);
    const Index useful = options_.weak ? break_even : std::min(break_even, kMostStrongCrosses);
    const Index room = budget_.MostCrosses(rows + columns);
    std::optional<LowRank> factors = compressor_.Compress(
        block, BlockTolerance(tree_, block, options_.row_tolerance, blocks_per_row_),
        std::min(useful, room), context_);
    if (!factors && room < useful) budget_.FailAsExhausted();
    if (factors) budget_.Spend(factors->bytes());
    return factors;
  }

  // Returns the far parts of the blocks that did not compress.
  std::vector<NodePair> Compress(const std::vector<NodePair>& far) {
    std::vector<std::optional<LowRank>> factors(far.size());
    std::atomic<Index> done = 0;
    ParallelFor(std::ssize(far), [&](Index i) {
      context_.Report("compressing", static_cast<double>(done++) / static_cast<double>(far.size()));
      factors[i] = FactorsOf(far[i]);
    });
    std::vector<NodePair> parts;
    for (std::size_t i = 0; i < far.size(); ++i) {
      std::optional<LowRank>& found = factors[i];
      if (!found) {
        PartitionBelow(far[i], !options_.weak, parts);
      } else if (found->rank() > 0) {
        Add(far[i], std::move(found));
      }
    }
    return parts;
  }

  const ClusterTree& tree_;
  const HierarchicalOptions& options_;
  const Context& context_;
  BlockCompressor compressor_;
  FactorBudget budget_;
  double blocks_per_row_ = 1;
  Blocks blocks_;
};

}  // namespace

std::vector<HierarchicalBlock> BuildBlocks(const ClusterTree& tree, const KernelEvaluator& kernel,
                                           const HierarchicalOptions& options,
                                           const Context& context) {
  return Builder(tree, kernel, options, context).Build();
}

void StoreDenseBlocks(Blocks& blocks, const ClusterTree& tree, const KernelEvaluator& kernel,
                      std::size_t bytes, const Context& context) {
  std::vector<HierarchicalBlock*> stored;
  auto room = static_cast<Index>(bytes / sizeof(double));
  for (HierarchicalBlock& block : blocks) {
    if (block.factors || block.cost() > room) continue;
    room -= block.cost();
    stored.push_back(&block);
  }
  const PointView points(tree.points());
  ParallelFor(std::ssize(stored), [&](Index i) {
    context.ThrowIfCancelled();
    HierarchicalBlock& block = *stored[i];
    block.entries = kernel.Block(points.Slice(block.first_row, block.rows),
                                 points.Slice(block.first_column, block.columns));
  });
}

void SaveBlocks(const Blocks& blocks, Writer& writer) {
  writer.Write(std::ssize(blocks));
  for (const HierarchicalBlock& block : blocks) {
    for (const Index value : {block.first_row, block.rows, block.first_column, block.columns}) {
      writer.Write(value);
    }
    writer.WriteFlag(block.factors.has_value());
    if (!block.factors) continue;
    writer.WriteMatrix(block.factors->left);
    writer.WriteMatrix(block.factors->right);
  }
}

Blocks LoadBlocks(Reader& reader, const ClusterTree& tree, const Context& context) {
  Blocks blocks(reader.ReadCount(4 * sizeof(Index)));
  const Index size = tree.points().rows();
  for (HierarchicalBlock& block : blocks) {
    context.ThrowIfCancelled();
    for (Index* value : {&block.first_row, &block.rows, &block.first_column, &block.columns}) {
      *value = reader.Read<Index>();
    }
    RequireIntact(IsWithin(block.first_row, block.rows, size) &&
                      IsWithin(block.first_column, block.columns, size),
                  "blocks");
    if (!reader.ReadFlag()) continue;
    LowRank factors = {reader.ReadMatrix<Matrix>(), reader.ReadMatrix<Matrix>()};
    RequireIntact(
        factors.left.rows() == block.rows && HasShape(factors.right, block.columns, factors.rank()),
        "factors");
    block.factors = std::move(factors);
  }
  return blocks;
}

}  // namespace hcov
