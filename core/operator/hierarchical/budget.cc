#include "core/operator/hierarchical/budget.h"

#include <algorithm>
#include <cmath>
#include <numbers>
#include <numeric>

#include "core/base/error.h"
#include "core/base/machine.h"
#include "core/base/parallel.h"

namespace hcov {
namespace {

// Smaller problems reach their limit soon enough without a forecast.
constexpr Index kLeastForecast = 30'000;
constexpr Index kForecastPaths = 4;

// The nodes with two children that hold a point and at most a 16th of all, smallest first.
std::vector<int> SmallAncestors(const ClusterTree& tree, Index point) {
  std::vector<int> path;
  for (int id = 0; !tree.node(id).is_leaf();) {
    const ClusterTree::Node& node = tree.node(id);
    if (node.children == 2 && node.size <= tree.points().rows() / 16) path.push_back(id);
    const int last = node.first_child + node.children - 1;
    id = point >= tree.node(last).begin ? last : node.first_child;
  }
  std::ranges::reverse(path);
  return path;
}

// The sum of the ranks on a path to the root, from those up to a node of `reached` points. The last
// few levels are taken to grow as those below them did; any more, not at all, since ranks may level
// off.
double ForecastSum(const std::vector<double>& ranks, Index reached, Index size) {
  constexpr int kTrend = 4;
  double growth = 1;
  if (std::ssize(ranks) > kTrend && reached >= size / 64) {
    const double before = std::max(ranks[ranks.size() - 1 - kTrend], 1.0);
    growth = std::clamp(std::pow(ranks.back() / before, 1.0 / kTrend), 1.0, std::numbers::sqrt2);
  }
  double sum = std::accumulate(ranks.begin(), ranks.end(), 0.0);
  for (double rank = ranks.back(); (reached *= 2) <= size;) sum += rank *= growth;
  return sum;
}

}  // namespace

std::size_t DefaultFactorMemory(const Context& context) {
  return context.memory_limit > 0 ? context.memory_limit : MachineMemory() / 2;
}

void FactorBudget::Spend(std::size_t bytes) {
  if (spent_.fetch_add(bytes) + bytes > limit_) FailAsExhausted();
}

Index FactorBudget::MostCrosses(Index sides) const {
  // Recompression holds the crosses, its result, and a few squares of the rank. Other threads work
  // on like blocks meanwhile.
  const std::size_t left = limit_ - std::min(limit_, spent_.load());
  const Index at_once = std::max(sides, std::min(sides * ThreadCount(), points_));
  return static_cast<Index>(left / (3 * sizeof(double))) / at_once;
}

void FactorBudget::FailAsExhausted() const {
  Fail(ErrorCode::kResourceExhausted,
       "the blocks of this matrix have ranks too high for {:.3g} GiB of memory; {}",
       static_cast<double>(limit_) / 0x1p30, remedy_);
}

void FactorBudget::ForecastWeak(const BlockCompressor& compressor, double row_tolerance,
                                const Context& context) const {
  const ClusterTree& tree = compressor.geometry().tree();
  const Index size = tree.points().rows();
  if (size < kLeastForecast) return;
  const double blocks_per_row = WeakBlocksPerRow(tree);
  const double most_per_row = static_cast<double>(limit_) / (8 * static_cast<double>(size));
  std::atomic<Index> too_large = 0;
  ParallelFor(kForecastPaths, [&](Index path) {
    std::vector<double> ranks;
    for (const int id : SmallAncestors(tree, size * (2 * path + 1) / (2 * kForecastPaths))) {
      const ClusterTree::Node& node = tree.node(id);
      const NodePair block = {node.first_child, node.first_child + 1};
      const std::optional<LowRank> factors =
          compressor.Compress(block, BlockTolerance(tree, block, row_tolerance, blocks_per_row),
                              MostCrosses(node.size), context);
      ranks.push_back(static_cast<double>(factors ? factors->rank() : node.size));
      if (ForecastSum(ranks, node.size, size) <= most_per_row) continue;
      ++too_large;
      return;
    }
  });
  if (too_large == kForecastPaths) FailAsExhausted();
}

double BlockTolerance(const ClusterTree& tree, NodePair block, double row_tolerance,
                      double blocks_per_row) {
  const Index rows = std::min(tree.Population(block.rows), tree.Population(block.columns));
  return row_tolerance * std::sqrt(static_cast<double>(rows) / blocks_per_row);
}

double WeakBlocksPerRow(const ClusterTree& tree) {
  Index rows = 0;
  for (int id = 0; id < tree.node_count(); ++id) {
    if (tree.node(id).children == 2) rows += tree.Population(id);
  }
  return std::max(1.0, static_cast<double>(rows) / static_cast<double>(tree.Population(0)));
}

}  // namespace hcov
