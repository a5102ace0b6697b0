#include "core/operator/structure.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "hcov/detail/covariance.h"

namespace hcov {

Structure DescribeStructure(const Covariance& covariance) {
  StructureBuilder builder;
  covariance.Describe(builder);
  return std::move(builder).Finish();
}

void StructureBuilder::AddRank(int level, Index rank) {
  if (level >= std::ssize(structure_.levels)) structure_.levels.resize(level + 1);
  Structure::Level& ranks = structure_.levels[level];
  ranks.level = level;
  ++ranks.nodes;
  ranks.mean_rank +=
      (static_cast<double>(rank) - ranks.mean_rank) / static_cast<double>(ranks.nodes);
  ranks.largest_rank = std::max(ranks.largest_rank, rank);
}

void StructureBuilder::AddBlock(Structure::Block block) {
  if (block.first_column < block.first_row) {
    std::swap(block.first_row, block.first_column);
    std::swap(block.rows, block.columns);
  }
  structure_.blocks.push_back(block);
  ++structure_.block_count;
  if (std::ssize(structure_.blocks) == 4 * Structure::kMostBlocks) KeepLargest();
}

void StructureBuilder::KeepLargest() {
  std::ranges::sort(structure_.blocks, {}, [](const Structure::Block& block) {
    return std::tuple(-block.rows * block.columns, block.first_row, block.first_column);
  });
  structure_.blocks.resize(std::min(std::ssize(structure_.blocks), Structure::kMostBlocks));
}

Structure StructureBuilder::Finish() && {
  KeepLargest();
  std::erase_if(structure_.levels, [](const Structure::Level& level) { return level.nodes == 0; });
  return std::move(structure_);
}

}  // namespace hcov
